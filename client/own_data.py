"""Where a node's samples come from."""

from common.caching import cached
from common.data.on_nodes.membership import local_sources
from common.data.on_nodes.reading import Source, own_samples
from common.data.samples import Dataset, Samples
from common.protocol.messages import TrainInstruction


def samples_for(order: TrainInstruction, data: Dataset, source: Source | None) -> Samples:
    """To train on or to score. `source` is a device's own; a simulated node has none."""
    if not order.settings.data.on_nodes:
        return data.shard(order.node, order.name)
    if source is None:
        sources = cached("sources", order.settings_json, lambda: local_sources(order.manifest))
        source = next(each for each in sources if each.name == order.name)
    train, test = own_samples(source, order.manifest)
    return test if order.scoring else train
