"""An ordinary ClientApp, which knows nothing of relayfl."""

from flwr.app import ArrayRecord, Message, MetricRecord, RecordDict
from flwr.clientapp import ClientApp

from bearing_faults.task import machine_data, scores, train_one_epoch

app = ClientApp()


@app.train()
def train(message, context):
    inputs, labels = machine_data(context.node_config["partition-id"])
    model = train_one_epoch(message.content["arrays"].to_numpy_ndarrays(), inputs, labels)
    metrics = {"train_loss": scores(model, inputs, labels)["loss"], "num-examples": len(labels)}
    content = RecordDict({"arrays": ArrayRecord(model), "metrics": MetricRecord(metrics)})
    return Message(content, reply_to=message)
