"""Strategies from flwr.server.strategy, under Flower's own Server."""

import json
import random
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from flwr.app import MetricRecord
from flwr.common import (
    Code,
    EvaluateRes,
    FitIns,
    FitRes,
    GetPropertiesRes,
    Parameters,
    Status,
    ndarrays_to_parameters,
    parameters_to_ndarrays,
)
from flwr.server import Server, SimpleClientManager
from flwr.server import server as flowers_server
from flwr.server import strategy as legacy
from flwr.server.client_proxy import ClientProxy
from flwr.serverapp.strategy import FedAvg as NewFedAvg
from flwr.serverapp.strategy import Strategy as NewStrategy
from foreign import CLOCKED, NODES, OPTIMAL, TRUE_SIZE, Federation, record, samples_of, total
from helpers import ROOT, close

import relayfl
from common.data.dataset import load_dataset
from common.learning.models.building import build_model
from common.learning.models.trials import work_of
from relayfl import InputError, OverRelays
from relayfl.launch.scratch import scratch_folder
from server.round.planning import plan_round

OK = Status(Code.OK, "")
START = [np.random.default_rng(0).normal(size=(30, 20)).astype("f4"), np.ones(7)]


def pulled(arrays, node):
    rng = np.random.default_rng(node)
    return [
        (0.8 * each + (1 + node) * rng.random(each.shape)).astype(each.dtype) for each in arrays
    ]


def plain_fit(ins, node):
    arrays = pulled(parameters_to_ndarrays(ins.parameters), node)
    metrics = {"node": node, "norm_bit": node % 2 == 0, "dpfedavg_norm_bit": node % 2 == 0}
    return FitRes(OK, ndarrays_to_parameters(arrays), samples_of(node), metrics)


class Proxy(ClientProxy):
    """As under `start_server`: a random cid, and no Grid."""

    get_parameters = reconnect = None

    def __init__(self, node, train, properties):
        super().__init__(f"{random.SystemRandom().getrandbits(64):x}")
        self.node, self.train, self.said = node, train, properties

    def fit(self, ins, timeout, group_id):
        return self.train(ins, self.node)

    def evaluate(self, ins, timeout, group_id):
        return EvaluateRes(OK, float(self.node), samples_of(self.node), {"AUC": 0.5})

    def get_properties(self, ins, timeout, group_id):
        return GetPropertiesRes(OK, self.said(self.node))


@pytest.fixture(autouse=True)
def _results_in_node_order(monkeypatch):
    """Flower's come in any order, which several strategies' models depend on."""
    fit_clients = flowers_server.fit_clients

    def in_order(*arguments, **options):
        results, failures = fit_clients(*arguments, **options)
        return sorted(results, key=lambda result: result[0].node), failures

    monkeypatch.setattr(flowers_server, "fit_clients", in_order)
    monkeypatch.setattr("relayfl.report.page.write_run_report", lambda folder: None)


def serve(strategy, train=plain_fit, rounds=3, nodes=NODES, properties=lambda node: {}):
    """The last model, and Flower's history."""
    random.seed(0), np.random.seed(0)
    manager = SimpleClientManager()
    for node in range(nodes):
        manager.register(Proxy(node, train, properties))
    server = Server(client_manager=manager, strategy=strategy)
    history, _ = server.fit(rounds, None)
    return server.parameters, history


def made(kind=legacy.FedAvg, start=START, **options):
    parameters = start if isinstance(start, Parameters) else ndarrays_to_parameters(start)
    return kind(initial_parameters=parameters, **options)


def assert_alike(one, other, rel=1e-5):
    assert len(one) == len(other) > 0
    for ours, theirs in zip(one, other, strict=True):
        assert (ours.dtype, ours.shape) == (theirs.dtype, theirs.shape)
        assert np.abs(ours - theirs).max() <= rel * np.abs(theirs).max()


def android_fit(ins, node):
    arrays = pulled([np.frombuffer(each, "f4") for each in ins.parameters.tensors], node)
    return FitRes(OK, Parameters([each.tobytes() for each in arrays], "raw"), samples_of(node), {})


def tree_fit(ins, node):
    model = {"gbtree_model_param": {"num_trees": "1", "num_parallel_tree": "1"}}
    model |= {"iteration_indptr": [0, 1], "trees": [{"id": 0, "node": node}], "tree_info": [0]}
    booster = json.dumps({"learner": {"gradient_booster": {"model": model}}}).encode()
    return FitRes(OK, Parameters([booster], ""), samples_of(node), {})


def network_and_trees_fit(ins, node):
    sent = ins.parameters[0] if isinstance(ins.parameters, list) else ins.parameters
    network = plain_fit(FitIns(sent, {}), node)
    return FitRes(OK, [network, bytes([node])], samples_of(node), {})


def private(name, **options):
    return lambda: getattr(legacy, name)(made(), num_sampled_clients=NODES, **options)


NOISE, CLIP = {"noise_multiplier": 0.1}, {"clipping_norm": 2.0}
OPTIONS = {
    "FedAvgM": {"server_momentum": 0.7},
    "FedProx": {"proximal_mu": 0.1},
    "Krum": {"num_malicious_clients": 1},
    "Bulyan": {"num_malicious_clients": 1, "to_keep": 0},
    "QFedAvg": {"evaluate_fn": lambda number, arrays, config: (1.0, {})},
    "FedAvgAndroid": {"start": Parameters([START[0].tobytes()], "raw")},
    "FedXgbBagging": {"start": Parameters([], "")},
    "FedXgbCyclic": {"start": Parameters([], "")},
}
PRIVATE = {
    "DPFedAvgFixed": {"clip_norm": 2.0},
    "DPFedAvgAdaptive": NOISE,
    "DifferentialPrivacyServerSideFixedClipping": NOISE | CLIP,
    "DifferentialPrivacyClientSideFixedClipping": NOISE | CLIP,
    "DifferentialPrivacyServerSideAdaptiveClipping": NOISE,
    "DifferentialPrivacyClientSideAdaptiveClipping": NOISE,
}
ODD_NODES = {
    "FedAvgAndroid": (android_fit, lambda model: [np.frombuffer(model.tensors[0], "f4")]),
    "FedXgbBagging": (tree_fit, lambda model: [np.frombuffer(model.tensors[0], "i1")]),
    "FedXgbCyclic": (tree_fit, lambda model: [np.frombuffer(model.tensors[0], "i1")]),
    "FedXgbNnAvg": (network_and_trees_fit, lambda model: parameters_to_ndarrays(model[0])),
}


@pytest.mark.parametrize("name", sorted(set(legacy.__all__) - {"Strategy"}))
def test_with_everyone_admitted_each_strategy_gives_its_unwrapped_result(name, deep):
    def strategy():
        if name in PRIVATE:
            return private(name, **PRIVATE[name])()
        return made(getattr(legacy, name), **OPTIONS.get(name, {}))

    train, read = ODD_NODES.get(name, (plain_fit, parameters_to_ndarrays))
    is_one_node = name == "FedXgbCyclic"
    wrapper = OverRelays(strategy(), OPTIMAL if is_one_node else deep)
    assert isinstance(wrapper, legacy.Strategy) and not isinstance(wrapper, NewStrategy)
    (ours, history), (theirs, alone) = serve(wrapper, train), serve(strategy(), train)
    assert_alike(read(ours), read(theirs))
    assert history.losses_distributed == alone.losses_distributed
    counts = {
        key: history.metrics_distributed_fit[key][-1][1] for key in ("participants", "relays")
    }
    assert counts == (
        {"participants": 1, "relays": 0} if is_one_node else {"participants": 8, "relays": 6}
    )


@pytest.mark.parametrize("inplace", [True, False])
def test_integers_end_as_flower_leaves_them(inplace, deep):
    start = [*START, np.array([30, 40])]
    ours, _ = serve(OverRelays(made(start=start, inplace=inplace), deep))
    theirs, _ = serve(made(start=start, inplace=inplace))
    assert_alike(*map(parameters_to_ndarrays, (ours, theirs)))


class Looking(legacy.FedAvg):
    def aggregate_fit(self, server_round, results, failures):
        self.results, self.failures = results, failures
        return super().aggregate_fit(server_round, results, failures)


@pytest.mark.parametrize("average", [None, True])
def test_each_result_has_its_own_proxy_weight_and_metrics(average, deep, tmp_path, monkeypatch):
    def train(ins, node):
        assert node != 7, "out of memory"
        return plain_fit(ins, node)

    def losing(*arguments):
        round_ = plan_round(*arguments)
        round_.lost[3] = True
        return round_

    for module in ("run", "planning"):
        monkeypatch.setattr(f"relayfl.wrapper.{module}.plan_round", losing)
    wrapper = OverRelays(made(Looking), [*deep, f"out={tmp_path}/run"], average=average)
    model, history = serve(wrapper, train, rounds=1)
    served = [0, 1, 2, 5, 6]
    for node, (proxy, result) in zip(served, wrapper.results, strict=True):
        assert (type(proxy), proxy.node, result.metrics["node"]) == (Proxy, node, node)
        assert result.num_examples == samples_of(node) and "fit" not in vars(proxy)
    assert len({result.parameters.tensors[0] for _, result in wrapper.results}) == (
        2 if average else 5
    )
    mean = np.average([pulled(START, n)[1] for n in served], 0, list(map(samples_of, served)))
    close(parameters_to_ndarrays(model)[1], mean)
    run = relayfl.load(tmp_path / "run")
    assert "S7 dropped out: out of memory" in str(run.events) and len(wrapper.failures) == 1
    assert len(run.links) == (8 if average else 13) and history.metrics_distributed_fit["lost"]


@pytest.mark.parametrize(
    "overrides",
    [
        ["scheduler=paper"],
        [*OPTIMAL, "+experiment=factory", *CLOCKED, "stragglers.guard_ms=40", "rounds=4"],
    ],
)
def test_plans_and_energies_equal_those_of_relayfl_run(overrides, play, small, tmp_path):
    folder = play(*overrides)
    model = build_model(folder.manifest, load_dataset(folder.manifest))
    samples, weights = [row["samples"] for row in folder.rows("floor")], model.read()
    statistics = weights[model.codec.parameters :].astype("i4")  # exact, and of the same size

    def train(ins, node):
        return FitRes(OK, ins.parameters, samples[node], {"loss": 1.0})

    strategy = made(start=[weights[: model.codec.parameters], statistics])
    words = [*small, *overrides, f"out={tmp_path}/app"]
    wrapper = OverRelays(strategy, words, flops_per_sample=work_of(model).flops)
    _, history = serve(wrapper, train, folder.settings.rounds, nodes=6)
    run = relayfl.load(tmp_path / "app")
    assert run.links == folder.rows("links") and run.nodes == folder.rows("nodes")
    for column in ("transmit_energy_j", "compute_energy_j", "overhead_energy_j", "late"):
        ours = [value for _, value in history.metrics_distributed_fit[column]]
        assert ours == [row[column] for row in folder.rows("rounds")]


def test_a_deferred_update_counts_as_under_the_newer_api(deep, monkeypatch):
    def delaying(*arguments):
        round_ = plan_round(*arguments)
        round_.late[1] = round_.number == 1
        return round_

    def reply(content, node):
        arrays = pulled(content["arrays"].to_numpy_ndarrays(), node)
        metrics = MetricRecord({"num-examples": samples_of(node)})
        return {"arrays": record(dict(zip("01", arrays, strict=True))), "metrics": metrics}

    for module in ("run", "planning"):
        monkeypatch.setattr(f"relayfl.wrapper.{module}.plan_round", delaying)
    words = [*deep, "stragglers.late=defer", "compression.method=int8"]
    ours, _ = serve(OverRelays(made(), words), rounds=2)
    start = record(dict(zip("01", START, strict=True)))
    theirs = OverRelays(NewFedAvg(), words).start(Federation(reply=reply), start, 2).arrays
    assert_alike(parameters_to_ndarrays(ours), theirs.to_numpy_ndarrays())


def test_a_round_that_admits_nobody_is_recorded_and_a_second_server_begins_a_new_run(tmp_path):
    scores = {"evaluate_fn": lambda number, arrays, config: (2.0, {"accuracy": 0.5, "note": "x"})}
    words = [*OPTIMAL, "uplink.payload_bits=1000000000", f"out={tmp_path}/a"]
    wrapper = OverRelays(made(**scores), words)
    for _ in range(2):
        wrapper.initial_parameters = ndarrays_to_parameters(START)
        model, _ = serve(wrapper, rounds=2)
    assert_alike(parameters_to_ndarrays(model), START, 0)
    for name in ("a", "a-2"):
        run = relayfl.load(tmp_path / name)
        assert [(r["participants"], r["accuracy"], r["loss"]) for r in run.rounds] == [
            (0, 0.5, 2)
        ] * 2
        assert not run.events and run.rounds[0]["eval_loss"] > 0
        assert_alike(list(run.model.values()), START, 0)


def test_calls_that_the_strategy_makes_itself_are_counted(said):
    class Probing(legacy.FedAvg):
        def configure_fit(self, server_round, parameters, client_manager):
            chosen = super().configure_fit(server_round, parameters, client_manager)
            for proxy, ins in chosen[:3]:
                proxy.fit(ins, None, server_round)
            return chosen

    _, history = serve(OverRelays(made(Probing), OPTIMAL), rounds=2)
    assert history.metrics_distributed_fit["uncharged_replies"] == [(1, 3), (2, 3)]
    assert history.metrics_distributed_fit["uncharged_bytes"][0] == (1, 6 * (2400 + 56))
    assert "3 messages that the strategy sent itself and 3 replies" in said()


def test_bytes_among_the_metrics_and_a_model_for_each_node_are_charged(tmp_path):
    class Personal(Looking):
        def configure_fit(self, server_round, parameters, client_manager):
            chosen = super().configure_fit(server_round, parameters, client_manager)
            own = [ndarrays_to_parameters(pulled(START, proxy.node)) for proxy, _ in chosen]
            return [(p, FitIns(model, {})) for (p, _), model in zip(chosen, own, strict=True)]

    def train(ins, node):
        return FitRes(OK, ins.parameters, 1, {"variate": bytes(1000)})

    runs = {}
    for kind in (Looking, Personal):
        words = [*OPTIMAL, *TRUE_SIZE, "downlink.rate_bps_hz=2", f"out={tmp_path}/{kind.__name__}"]
        serve(OverRelays(made(kind), words), train, rounds=1)
        runs[kind] = run = relayfl.load(tmp_path / kind.__name__)
        assert {link["bits"] for link in run.links} == {8 * (2456 + 1000)}
    longer_s = total(runs[Personal].rounds, "duration_s") - total(
        runs[Looking].rounds, "duration_s"
    )
    close(longer_s, 7 * 8 * 2456 / (2 * run.settings.radio.bandwidth_hz), 1e-6)


def test_batch_norms_variances_in_a_list_are_not_quantised(deep):
    start = [START[0], *(np.full(30, value, "f4") for value in (1, 0, 0, 1e-4)), np.array(0)]

    def train(ins, node):
        arrays = parameters_to_ndarrays(ins.parameters)
        return FitRes(OK, ndarrays_to_parameters([*pulled(arrays[:3], node), *arrays[3:]]), 1, {})

    model, _ = serve(OverRelays(made(start=start), [*deep, "compression.method=int4"]), train)
    close(parameters_to_ndarrays(model)[4], 1e-4, 1e-6)


def test_without_a_grid_the_roll_call_asks_for_properties(tmp_path):
    words = [*OPTIMAL, f"network.layout={ROOT}/examples/floor.csv", f"out={tmp_path}"]
    with pytest.raises(InputError, match="get_properties must give a name"):
        serve(OverRelays(made(), words, roll_call=True), nodes=2)
    wrapper = OverRelays(made(), words, roll_call=True)
    serve(wrapper, nodes=2, properties=lambda node: {"name": ("oven", "mill")[node]})
    floor = relayfl.load(tmp_path).floor
    assert {row["name"]: row["samples"] for row in floor if row["samples"]} == {
        "oven": 10,
        "mill": 17,
    }


def test_one_sum_in_all_results_is_named(said):
    shared = SimpleNamespace(parameters=ndarrays_to_parameters(START))
    serve(OverRelays(made(), OPTIMAL), lambda ins, node: FitRes(OK, shared.parameters, 1, {}), 1)
    assert "as under secure aggregation" in said()


REAL = """
import json, sys
import numpy as np
from flwr.client import ClientApp, NumPyClient
from flwr.common import ndarrays_to_parameters
from flwr.server import ServerApp, ServerAppComponents, ServerConfig
from flwr.server.strategy import FedAvg
from flwr.simulation import run_simulation, start_simulation
import relayfl

class Machine(NumPyClient):
    def __init__(self, context):
        self.number = int(context.node_config["partition-id"])

    def fit(self, parameters, config):
        return [(w + self.number) / 2 for w in parameters], 10 + self.number, {}

def client(context):
    return Machine(context).to_client()

start = ndarrays_to_parameters([np.zeros(3, "f4")])
everyone = {"min_available_clients": 4, "min_fit_clients": 4}
own = FedAvg(fraction_evaluate=0, initial_parameters=start, **everyone)
strategy = relayfl.OverRelays(own, ["scheduler=optimal", "out=run", "rounds=2"], roll_call=True)
config, ray = ServerConfig(num_rounds=2), {"num_cpus": 1, "include_dashboard": False}
if sys.argv[1] == "start_simulation":
    options = {"config": config, "strategy": strategy, "ray_init_args": ray}
    start_simulation(client_fn=client, num_clients=4, **options)
else:
    parts = ServerAppComponents(strategy=strategy, config=config)
    app = ClientApp(client_fn=client, mods=[relayfl.name_mod, relayfl.work_mod])
    backend = {"client_resources": {"num_cpus": 1}, "init_args": ray}
    run_simulation(ServerApp(server_fn=lambda context: parts), app, 4, backend_config=backend)
print(json.dumps("torch" in sys.modules))
"""


@pytest.mark.flower
@pytest.mark.parametrize("runtime", ["start_simulation", "server_fn"])
@pytest.mark.long
def test_in_flowers_own_runtimes_and_without_torch(runtime, tmp_path, monkeypatch):
    (tmp_path / "app.py").write_text(REAL)
    with scratch_folder() as home:
        monkeypatch.setenv("RAY_TMPDIR", str(home))
        monkeypatch.setenv("FLWR_HOME", str(home))
        command = [sys.executable, "app.py", runtime]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    assert done.stdout.splitlines()[-1] == "false"
    run = relayfl.load(tmp_path / "run")
    close(run.model["0"], 0.75 * np.average(range(4), weights=range(10, 14)), 1e-6)
    assert [row["samples"] for row in run.floor[:-1]] == [10, 11, 12, 13]
    assert ("the seconds that nodes report" in done.stderr) == (runtime == "server_fn")
    assert (run.folder / "report.html").exists()
