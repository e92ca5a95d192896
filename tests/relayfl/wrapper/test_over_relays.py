import json
import math
import subprocess
import sys

import numpy as np
import pytest
from flwr.app import MetricRecord
from flwr.clientapp.mod import adaptiveclipping_mod, fixedclipping_mod
from flwr.server import strategy as legacy
from flwr.serverapp import strategy as flower
from flwr.serverapp.exception import InconsistentMessageReplies
from flwr.serverapp.strategy import FedAdam, FedAvg, FedMedian
from foreign import (
    CLOCKED,
    DEEP,
    NODES,
    OPTIMAL,
    TRUE_SIZE,
    Federation,
    assert_same_model,
    initial,
    plain_reply,
    record,
    samples_of,
    trained,
    values,
)
from harness import play_locally, prepared
from helpers import ROOT, close
from threadpoolctl import threadpool_info, threadpool_limits

import relayfl
from common.learning.models.building import build_model
from common.learning.models.trials import work_of
from relayfl import InputError, OverRelays
from relayfl.launch.runs import resume_run
from relayfl.report.page import report_on
from relayfl.wrapper.apis.averaging import NEED_EACH_UPDATE, TAKE_THE_MEAN, why_not_average
from server.round.planning import plan_round
from server.round.scenario import Scenario

STRATEGIES = {
    "FedAvg": FedAvg,
    "FedAvgM": lambda: flower.FedAvgM(server_momentum=0.7),
    "FedAdam": FedAdam,
    "FedYogi": flower.FedYogi,
    "FedAdagrad": flower.FedAdagrad,
    "FedProx": lambda: flower.FedProx(proximal_mu=0.1),
    "FedMedian": FedMedian,
    "FedTrimmedAvg": flower.FedTrimmedAvg,
    "Krum": lambda: flower.Krum(num_malicious_nodes=1),
}


def statuses(run, round_=1):
    return {row["node"]: row["status"] for row in run.nodes if row["round"] == round_}


def mean_of(nodes):
    grid = Federation(configs=[{"partition-id": node} for node in nodes])
    return (
        FedAvg(min_train_nodes=1, min_available_nodes=1, fraction_evaluate=0)
        .start(grid, initial(), 1)
        .arrays
    )


@pytest.mark.parametrize(
    ("name", "tree"),
    [(name, "two hops") for name in STRATEGIES] + [("FedAvg", "five hops"), ("Krum", "five hops")],
)
def test_with_everyone_admitted_the_result_is_the_unwrapped_one(name, tree, deep):
    alone = STRATEGIES[name]().start(Federation(), initial(), 3)
    strategy = OverRelays(STRATEGIES[name](), deep if tree == "five hops" else OPTIMAL)
    result = strategy.start(Federation(), initial(), 3)
    assert_same_model(result.arrays, alone.arrays)
    for number, metrics in result.train_metrics_clientapp.items():
        assert (
            metrics["participants"] == NODES and metrics["relays"] and metrics["transmit_energy_j"]
        )
        close(metrics["train_loss"], alone.train_metrics_clientapp[number]["train_loss"])
        close(*(each.evaluate_metrics_clientapp[number]["score"] for each in (result, alone)))


def test_every_strategy_of_flowers_is_classified():
    exported = {getattr(flower, name) for name in flower.__all__} - {flower.Result, flower.Strategy}
    exported |= {getattr(legacy, name) for name in legacy.__all__} - {legacy.Strategy}
    assert exported == set(TAKE_THE_MEAN) ^ set(NEED_EACH_UPDATE)
    for kind in exported:
        assert (why_not_average(object.__new__(kind)) is None) == (kind in TAKE_THE_MEAN)


class Sampling(FedAdam):
    def configure_train(self, *arguments):
        return super().configure_train(*arguments)


class Counting(FedAvg):
    def aggregate_train(self, server_round, replies):
        self.replies = list(replies)
        return super().aggregate_train(server_round, self.replies)


def test_a_subclass_averages_unless_its_own_code_sees_the_replies(said):
    class Mixed(flower.FedAvgM, FedMedian):
        pass

    patched = FedAvg()
    patched.aggregate_train = Counting.aggregate_train
    assert why_not_average(Sampling()) is None
    assert "median" in why_not_average(Mixed()) and "own way" in why_not_average(patched)
    for average in (None, False, True):
        OverRelays(inner := Counting(), OPTIMAL, average=average).start(Federation(), initial(), 1)
        assert (len(inner.replies) == NODES) == (not average)
        weights = [reply.content["metrics"]["num-examples"] for reply in inner.replies]
        assert sum(weights) == sum(map(samples_of, range(NODES)))
    assert "Relays forward each update, and are charged for each: Counting aggregates" in said()


def test_forwarding_is_charged_for_each_packet(wrapped, deep):
    (_, averaged), (_, forwarded) = (
        wrapped(kind(), deep, rounds=1) for kind in (FedAvg, FedMedian)
    )
    senders = [link["node"] for link in forwarded.links]
    assert [senders.count(f"S{node}") for node in range(NODES)] == [5, 4, 3, 2, 1, 3, 2, 1]
    assert len(averaged.links) == NODES
    assert {link["bits"] for link in forwarded.links} == {32 * 600 + 64 * 7 + 64 + 32 * 5}
    assert forwarded.rounds[0]["transmit_energy_j"] > averaged.rounds[0]["transmit_energy_j"]
    (_, ours), (_, papers) = (
        wrapped(kind(), [f"scheduler={name}", "scheduler.power=exact"])
        for kind, name in ((FedMedian, "paper"), (FedAvg, "no_aggregation"))
    )
    assert ours.links == papers.links and ours.rounds[0]["relays"]


def test_forwarding_reaches_as_far_as_averaging_at_any_depth(wrapped):
    hall = ["radio=wifi6", "network.length_m=400", "network.width_m=10", "report.compare=false"]
    overrides = [
        *OPTIMAL,
        *hall,
        "scheduler.max_hops=null",
        "uplink.deadline_ms=auto",
        "round_deadline_s=auto",
    ]
    averaged, forwarded = (
        wrapped(kind(), overrides, Federation(16))[1] for kind in (FedAvg, FedMedian)
    )
    for ours, theirs in zip(forwarded.rounds, averaged.rounds, strict=True):
        assert ours["participants"] == theirs["participants"] > 8
    parent = {link["node"]: link["parent"] for link in forwarded.links if link["round"] == 1}
    assert any(parent.get(relay, "ES") != "ES" for relay in parent.values())  # three hops or more


@pytest.mark.parametrize(
    "overrides",
    [
        ["scheduler=paper"],
        ["scheduler=optimal", "uplink.deadline_ms=0.04"],
        [*OPTIMAL, "+experiment=factory", *CLOCKED, "stragglers.guard_ms=40", "rounds=4"],
    ],
)
def test_plans_and_energies_equal_those_of_relayfl_run(overrides, play, wrapped, small):
    from common.data.dataset import load_dataset

    folder = play(*overrides)
    model = build_model(folder.manifest, load_dataset(folder.manifest))
    samples, split = [row["samples"] for row in folder.rows("floor")], model.codec.parameters
    arrays = record({"all": model.read()[:split], "running_var": model.read()[split:]})

    def reply(content, node):
        return {
            "arrays": content["arrays"],
            "metrics": MetricRecord({"num-examples": samples[node]}),
        }

    grid, rounds = Federation(6, reply), folder.settings.rounds
    flops = work_of(model).flops
    _, run = wrapped(FedAvg(), [*small, *overrides], grid, rounds, arrays, flops_per_sample=flops)
    assert run.links == folder.rows("links") and run.nodes == folder.rows("nodes")
    for ours, theirs in zip(run.rounds, folder.rows("rounds"), strict=True):
        scores = {"accuracy", "macro_f1", "trivial_accuracy", "trivial_macro_f1"}
        for column in theirs.keys() - scores - {"loss", "train_loss"}:
            assert column in ("wall_s", "es_received_bytes") or ours[column] == theirs[column]
    if "+experiment=factory" in overrides:
        assert any(row["late"] for row in run.rounds) and any(row["relays"] for row in run.rounds)
    assert sorted(grid.trained) == sorted(int(link["node"][1:]) for link in run.links)


@pytest.mark.parametrize("strategy", [FedAvg, Counting])
@pytest.mark.parametrize("fault", ["error", "silence", "lost"])
def test_a_fault_costs_its_subtree_and_no_more(fault, strategy, wrapped, deep, monkeypatch):
    def reply(content, node):
        assert not (node == 2 and fault == "error"), "out of memory"
        return plain_reply(content, node)

    def losing(*arguments):
        round_ = plan_round(*arguments)
        round_.lost[2] = fault == "lost"
        return round_

    for module in ("run", "planning"):
        monkeypatch.setattr(f"relayfl.wrapper.{module}.plan_round", losing)
    grid = Federation(reply=reply, silent=[2] * (fault == "silence"))
    result, run = wrapped(inner := strategy(), deep, grid, rounds=1)
    assert_same_model(result.arrays, mean_of([0, 1, 5, 6, 7]))
    missing = {node: why for node, why in statuses(run).items() if why != "aggregated"}
    own = "lost" if fault == "lost" else "failed"
    assert missing == {"S2": own, "S3": "undelivered", "S4": "undelivered"}
    assert ("out of memory" in str(run.events)) == (fault == "error")
    if strategy is Counting:
        assert sum(reply.has_error() for reply in inner.replies) == (fault == "error")


def test_a_late_update_is_deferred_at_a_discount(wrapped, deep, monkeypatch):
    def delaying(*arguments):
        round_ = plan_round(*arguments)
        round_.late[1] = round_.number == 1
        return round_

    for module in ("run", "planning"):
        monkeypatch.setattr(f"relayfl.wrapper.{module}.plan_round", delaying)
    result, run = wrapped(FedAvg(), [*deep, "stragglers.late=defer"], rounds=2)
    assert [row["participants"] for row in run.rounds] == [NODES - 1, NODES]
    first = mean_of([0, *range(2, NODES)])
    deferred = trained(initial(), 1)["bias"] - values(initial())["bias"] + values(first)["bias"]
    models = [*(trained(first, node)["bias"] for node in range(NODES)), deferred]
    weights = [*map(samples_of, range(NODES)), 0.5 * samples_of(1)]
    close(values(result.arrays)["bias"], np.average(models, 0, weights))


def test_each_hop_quantises_and_integers_stay_exact(wrapped, deep):
    exact, errors = values(mean_of(range(NODES))), {}
    for name, overrides in (
        ("direct", ["scheduler=one_hop", "scheduler.power=exact", *TRUE_SIZE]),
        ("deep", deep),
    ):
        result, run = wrapped(FedAvg(), [*overrides, "compression.method=int8"], rounds=1)
        errors[name] = np.abs(values(result.arrays)["weight"] - exact["weight"]).mean()
        close(values(result.arrays)["counts"], exact["counts"])
        assert run.links[0]["bits"] == 8 * (607 + 4 * 3 + 8 + 4 * 5)
    assert 0 < 1.3 * errors["direct"] < errors["deep"] < 0.01 * np.abs(exact["weight"]).mean()


def test_what_top_k_leaves_out_is_sent_later(wrapped):
    step = np.linspace(1, 2, 10)

    def reply(content, node):
        new = {"w": values(content["arrays"])["w"] + step}
        return {"arrays": record(new), "metrics": MetricRecord({"num-examples": 1})}

    overrides = [*OPTIMAL, "compression.method=topk", "compression.topk_fraction=0.5"]
    grid, zeros = Federation(reply=reply), record({"w": np.zeros(10)})
    result, _ = wrapped(FedAvg(), [*overrides, "report.compare=false"], grid, 12, zeros)
    assert (values(result.arrays)["w"] > 8 * step).all()


def test_a_round_that_admits_nobody_keeps_the_model(wrapped, said):
    inner = flower.DifferentialPrivacyServerSideAdaptiveClipping(FedAdam(), 0.1, NODES)
    overrides = [*OPTIMAL, "uplink.payload_bits=1000000000"]
    result, run = wrapped(inner, overrides, grid := Federation())
    assert_same_model(result.arrays, initial(), 0)
    assert not grid.trained and [row["participants"] for row in run.rounds] == [0, 0, 0]
    assert "admits nobody" in said() and {row["samples"] for row in run.floor[:-1]} == {None}


def test_a_node_that_turns_out_too_slow_is_not_counted(wrapped, said):
    overrides = [*OPTIMAL, "cpu.min_cycles_per_sample=1.4e6", "cpu.max_cycles_per_sample=1.4e6"]
    result, run = wrapped(FedAvg(), overrides, grid := Federation(), rounds=1)
    assert statuses(run)["S7"] == "cpu_too_slow" and "S7 will never take part" in said()
    assert_same_model(result.arrays, mean_of(range(7)))
    assert len(grid.trained) == NODES


@pytest.mark.parametrize("size", [10, 400_000])
def test_replies_of_another_size_are_charged_at_their_own(size, wrapped):
    def reply(content, node):
        return plain_reply(content, node) | {"arrays": record({"sum": np.full(size, node, "f4")})}

    overrides = [
        *OPTIMAL,
        "uplink.payload_bits=model",
        f"uplink.deadline_ms={0.1 if size == 10 else 60}",
    ]
    result, run = wrapped(FedAvg(), overrides, grid := Federation(reply=reply), rounds=1)
    delivered = [int(node[1:]) for node, why in statuses(run).items() if why == "aggregated"]
    assert {link["bits"] for link in run.links} == {32 * size} and 0 < len(delivered) < NODES
    assert set(delivered) <= set(grid.trained) and len(delivered) == run.rounds[0]["planned"]
    weights = list(map(samples_of, delivered))
    close(values(result.arrays)["sum"], np.average(delivered, weights=weights), 1e-6)


def test_keys_and_metrics_of_the_users_own(wrapped):
    def reply(content, node):
        metrics = MetricRecord({"weight": 0.5 + node, "participants": node, "each": [1.0, 2.0]})
        return {"net": record(trained(content["net"], node)), "facts": metrics}

    def total(records, key):
        weight = sum(each["facts"][key] for each in records)
        return MetricRecord({"=total": weight, "count": len(records), "relays": 99, "all": [1]})

    def strategy():
        keys = {"arrayrecord_key": "net", "configrecord_key": "how", "weighted_by_key": "weight"}
        return FedAvg(fraction_evaluate=0, train_metrics_aggr_fn=total, **keys)

    result, run = wrapped(strategy(), grid=Federation(reply=reply))
    assert_same_model(result.arrays, strategy().start(Federation(reply=reply), initial(), 3).arrays)
    assert (
        result.train_metrics_clientapp[1]["count"]
        == NODES
        > result.train_metrics_clientapp[1]["relays"]
    )
    assert (run.rounds[0]["train__total"], run.rounds[0]["train_relays"]) == (32, 99)


def test_several_array_records_of_any_kind(wrapped, deep):
    def extra(node):
        return {
            "phase": np.array([node, 1j * node]),
            "mask": np.array([-np.inf, node]),
            "on": node > 3,
            "none": np.zeros((0, 2)),
        }

    class Both(FedAvg):
        def aggregate_train(self, server_round, replies):
            weights = [reply.content["metrics"]["num-examples"] for reply in replies]
            parts = [values(reply.content["extra"]) for reply in replies]
            self.means = {
                k: np.average([p[k] for p in parts], 0, weights) for k in ("phase", "mask", "on")
            }
            return None, None

    grid = Federation(reply=lambda c, node: plain_reply(c, node) | {"extra": record(extra(node))})
    (alone := Both()).start(grid, initial(), 1)
    _, run = wrapped(inner := Both(), deep, grid, 1, average=True)
    for key, mean in alone.means.items():
        close(inner.means[key], mean)
    assert run.links[0]["bits"] == 32 * 600 + 64 * 7 + 64 + 32 * 5 + 256 + 128 + 8
    assert "made no new model" in run.events[0]["message"]


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"arrays": record({"weight": np.zeros(3)})}, "S0 and S3, which differ in the array"),
        ({"metrics": MetricRecord({"num-examples": -1, "train_loss": 1})}, "reply of S3 has none"),
    ],
)
def test_replies_that_cannot_be_averaged_end_in_flowers_error(change, complaint):
    grid = Federation(reply=lambda c, node: plain_reply(c, node) | (change if node == 3 else {}))
    with pytest.raises(InconsistentMessageReplies, match=complaint):
        OverRelays(FedAvg(), OPTIMAL).start(grid, initial(), 1)


def test_nan_is_passed_on_as_it_is_but_not_compressed(wrapped):
    def reply(content, node):
        arrays = trained(content["arrays"], node)
        arrays["bias"] *= math.nan if node == 3 else 1
        return plain_reply(content, node) | {"arrays": record(arrays)}

    result, _ = wrapped(FedAvg(), grid=Federation(reply=reply), rounds=1)
    assert np.isnan(values(result.arrays)["bias"]).all()
    result, run = wrapped(
        FedAvg(), [*OPTIMAL, "compression.method=fp16"], Federation(reply=reply), 1
    )
    assert np.isfinite(values(result.arrays)["bias"]).all()
    assert run.rounds[0]["participants"] == NODES - 1 and "S3 has an update with NaN" in str(
        run.events
    )


def floats_only(content, node):
    arrays = {"weight": 0.8 * values(content["arrays"])["weight"] + node}
    return {"arrays": record(arrays), "metrics": MetricRecord({"num-examples": samples_of(node)})}


@pytest.mark.parametrize("inside", [True, False])
@pytest.mark.parametrize(
    ("side", "mods", "options"),
    [
        ("ServerSideFixed", [], {"clipping_norm": 2.0}),
        ("ClientSideFixed", [fixedclipping_mod], {"clipping_norm": 2.0}),
        ("ServerSideAdaptive", [], {}),
        ("ClientSideAdaptive", [adaptiveclipping_mod], {}),
    ],
)
def test_differential_privacy_inside_and_around(side, mods, options, inside, tmp_path):
    def private(strategy):
        kind = getattr(flower, f"DifferentialPrivacy{side}Clipping")
        return kind(strategy, noise_multiplier=0.1, num_sampled_clients=NODES, **options)

    def played(strategy):
        np.random.seed(0)
        grid = Federation(reply=floats_only, mods=mods)
        return strategy.start(grid, record({"weight": np.ones(50)}), 3).arrays

    overrides = [*OPTIMAL, f"out={tmp_path}", "rounds=3"]
    ours = (
        OverRelays(private(FedAvg()), overrides)
        if inside
        else private(OverRelays(FedAvg(), overrides))
    )
    assert_same_model(model := played(ours), played(private(FedAvg())))
    run = relayfl.load(tmp_path)
    assert_same_model(record(run.model), model, 0)
    assert len(run.rounds) == 3 and (tmp_path / "report.html").exists()


def test_a_round_that_the_outer_strategy_skips_is_still_charged(tmp_path):
    inner = OverRelays(FedAvg(), [*OPTIMAL, f"out={tmp_path}"])
    outer = flower.DifferentialPrivacyServerSideFixedClipping(inner, 0.1, 1.0, NODES)
    outer.start(Federation(reply=lambda c, node: floats_only(c, 1 / node)), initial(), 2)
    run = relayfl.load(tmp_path)
    assert run.settings.rounds == 2 and "withheld the replies" in run.events[1]["message"]
    for row in run.rounds:
        assert row["participants"] == 0
        close(row["transmit_energy_j"], row["planned_energy_j"])


def test_a_second_start_is_a_new_run_on_the_same_floor(tmp_path):
    strategy = OverRelays(FedAvg(), [*OPTIMAL, f"out={tmp_path}/a", "battery.capacity_j=1"])
    grid = Federation()
    results = [strategy.start(grid, initial(), 2) for _ in range(2)]
    assert_same_model(results[0].arrays, results[1].arrays, 0)
    assert relayfl.load(tmp_path / "a").nodes == relayfl.load(tmp_path / "a-2").nodes
    with pytest.raises(InputError, match=r"never overwritten\. Choose another folder\.$"):
        OverRelays(FedAvg(), [f"out={tmp_path}/a"])


@pytest.mark.parametrize("roll_call", [False, True])
def test_nodes_that_join_and_leave(roll_call, wrapped):
    grid = Federation(5, mods=[relayfl.name_mod] * roll_call)

    def between_rounds(number, _arrays):
        if number == 1:
            grid.join({"partition-id": 5}), grid.leave(0)

    _, run = wrapped(
        FedAvg(), grid=grid, rounds=2, start={"evaluate_fn": between_rounds}, roll_call=roll_call
    )
    assert [row["samples"] for row in run.floor] == [*map(samples_of, range(6)), 0]
    assert list(statuses(run, 2)) == ["S1", "S2", "S3", "S4", "S5"]
    assert run.floor == wrapped(FedAvg(), grid=Federation(6), rounds=1)[1].floor
    assert run.settings.network.nodes == 6 and len(grid.trained) == 10


def test_places_by_the_nodes_own_word(wrapped, said):
    layout = [*OPTIMAL, f"network.layout={ROOT}/examples/floor.csv"]
    configs = [{"partition-id": 0, "name": "oven"}, {"partition-id": 4}, {"partition-id": 1}]

    def placed(configs, overrides, mods=(relayfl.name_mod,), roll_call=True):
        grid = Federation(configs=configs, mods=mods)
        _, run = wrapped(FedAvg(), overrides, grid, 1, roll_call=roll_call)
        return {row["name"]: row["samples"] for row in run.floor if row["samples"]}

    assert placed(configs, layout) == {"oven": 10, "mill": 38, "press 2": 17}
    assert placed(configs, OPTIMAL) == {"oven": 10, "S4": 38, "S1": 17}
    assert placed(configs, layout, (), False) == {"press 1": 10, "press 2": 38, "lathe 1": 17}
    assert "in the order in which they registered" in said() and "No node stands at" in said()
    for wrong, complaint in (
        ({"partition-id": 2, "name": "owen"}, "did you mean 'oven'"),
        ({"partition-id": 12}, "the floor has 12 machines"),
        ({"partition-id": 8}, "two nodes claim to be oven"),
    ):
        with pytest.raises(InputError, match=complaint):
            placed([*configs, wrong], layout)
    with pytest.raises(InputError, match=r"needs relayfl\.name_mod"):
        placed(configs, layout, mods=())
    with pytest.raises(InputError, match="13 nodes, and the floor only 12"):
        wrapped(FedAvg(), layout, Federation(13))


def test_a_full_floor_gives_a_newcomer_only_a_vacated_place(wrapped, said):
    grid = Federation(12)

    def between_rounds(number, _arrays):
        grid.join({"partition-id": 20}) if number == 1 else number == 2 and grid.leave(4)

    layout = [*OPTIMAL, f"network.layout={ROOT}/examples/floor.csv"]
    _, run = wrapped(FedAvg(), layout, grid, start={"evaluate_fn": between_rounds})
    assert grid.trained.count(20) == 1 and run.floor[4]["samples"] == samples_of(20)
    assert "is left out" in said() and "takes the place of mill" in said()


def test_what_is_assumed_and_what_has_no_effect_is_said(wrapped, said):
    factory = ["+experiment=factory", *OPTIMAL]
    _, guessed = wrapped(
        FedAvg(), [*factory, "train.learning_rate=1", "network.candidates=99"], rounds=1
    )
    assert (
        "network.candidates=99, train.learning_rate=1" in said()
        and "not network.nodes=20" in said()
    )
    sentence = "3 epochs (train.epochs) at 3.64 kFLOP a sample in batches of 32"
    assert sentence in said() and sentence in report_on([guessed.folder], None).read_text()
    _, guessed = wrapped(FedAvg(), [*OPTIMAL, *CLOCKED], rounds=1)
    _, stated = wrapped(FedAvg(), [*OPTIMAL, *CLOCKED], rounds=1, flops_per_sample=6 * 607 * 10)
    close(stated.rounds[0]["compute_energy_j"], 10 * guessed.rounds[0]["compute_energy_j"])


def test_each_machine_of_a_layout_has_its_own_board_and_battery(wrapped, tmp_path):
    rows = [f"m{n},{5 + n},3,{('pi4', 'pi5')[n % 2]},{('mains', 900)[n % 2]}" for n in range(NODES)]
    (tmp_path / "floor.csv").write_text("\n".join(["name,x,y,cpu,battery_j", "ES,0,0,,", *rows]))
    words = [*OPTIMAL, f"network.layout={tmp_path}/floor.csv", "train.batch_size=1"]
    _, run = wrapped(FedAvg(), words, rounds=1)
    pi4_j = 4.45 * (0.0059 + 607 / 13e6 + 6 * 607 / 33.5e9)
    pi5_j = 9.7 * (0.0032 + 607 / 23.7e6 + 6 * 607 / 61e9)
    expected_j = [3 * samples_of(n) * (pi4_j, pi5_j)[n % 2] for n in range(NODES)]
    close([row["compute_energy_j"] for row in run.nodes], expected_j)
    assert [row["charge"] < 1 for row in run.nodes] == [bool(n % 2) for n in range(NODES)]


@pytest.mark.parametrize(
    ("arguments", "options", "complaint"),
    [
        ((FedAvg,), {}, "got the class"),
        ((FedAvg(), ["schedular=optimal"]), {}, "did you mean scheduler"),
        ((FedAvg(),), {"flops_per_sample": "many"}, "must be a number above 0"),
        ((FedAvg(), ["network.layout=nowhere.csv"]), {}, "nowhere.csv"),
    ],
)
def test_bad_input_is_refused_at_once(arguments, options, complaint):
    with pytest.raises(InputError, match=complaint):
        OverRelays(*arguments, **options)


def test_the_folder_has_the_apps_metrics_and_cannot_be_resumed(wrapped, play, tmp_path):
    def evaluate(number, _arrays):
        return (
            MetricRecord({"accuracy": number / 10, "round": 7, "x_j": 1}) if number == 2 else None
        )

    result, run = wrapped(FedAvg(), start={"evaluate_fn": evaluate})
    assert [row["accuracy"] for row in run.rounds] == [None, 0.2, None]
    assert run.rounds[1]["app_round"] == 7 and run.rounds[1]["round"] == 2
    close(run.rounds[2]["eval_score"], result.evaluate_metrics_clientapp[3]["score"])
    assert_same_model(record(run.model), result.arrays, 0)
    assert "After 3 rounds, accuracy is 0.2 (round 2)" in report_on([run.folder], None).read_text()
    play()
    assert "2 runs compared" in report_on([tmp_path], None).read_text()
    with pytest.raises(InputError, match=r"written by relayfl\.OverRelays"):
        resume_run(run.folder)


BESIDE = """
import json, sys, threading, time
import common, server.strategy
from foreign import Federation, initial
from flwr.serverapp.strategy import FedAvg

seen, done = set(), threading.Event()
def watch():  # as Flower's simulation does, beside the ServerApp's thread
    while not done.wait(0.002):
        import client, common, relay, server.strategy
        seen.update(each.OWNER for each in (client, common, relay, server.strategy))
        seen.add(sys.path[0] == path)
threading.excepthook = lambda failure: seen.add(repr(failure.exc_value))
path = sys.path[0]
(thread := threading.Thread(target=watch)).start()
try:
    import relayfl
    deep = "scheduler.function=deep.py:chains"
    for name, overrides in (("factory", "+experiment=factory"), ("deep", deep)):
        relayfl.OverRelays(FedAvg(), [overrides, "out=" + name]).start(Federation(), initial(), 1)
        assert relayfl.load(name).rounds[0]["relays"]
finally:
    done.set(), thread.join()
import conf
print(json.dumps([sorted(map(str, seen)), conf.OWNER, "torch" in sys.modules]))
"""


def test_beside_the_users_modules_in_another_thread_and_without_torch(tmp_path):
    (tmp_path / "server").mkdir()
    for name in ("common", "client", "relay", "conf", "server/__init__", "server/strategy"):
        (tmp_path / f"{name}.py").write_text("OWNER = 'user'\n")
    (tmp_path / "deep.py").write_text(DEEP)
    (tmp_path / "main.py").write_text(
        f"import sys; sys.path.append({str(ROOT / 'tests/support')!r})" + BESIDE
    )
    result = subprocess.run(
        [sys.executable, "main.py"], cwd=tmp_path, capture_output=True, text=True, timeout=300
    )
    assert result.returncode == 0, result.stderr
    assert json.loads(result.stdout) == [["True", "user"], "user", False]


def test_planning_has_one_blas_thread_and_the_strategy_keeps_its_own(small, tmp_path, monkeypatch):
    """Ray forks during the first plan, and a threaded OpenBLAS call would then spin for ever."""
    seen, folder = {"planning": set(), "strategy": set()}, prepared(tmp_path / "run", *small)

    def noting(who, function):
        def noted(*arguments, **options):
            # The most, since cvxpy's SCS brings a BLAS that never has more than one.
            pools = [each for each in threadpool_info() if each["user_api"] == "blas"]
            seen[who].add(max(each["num_threads"] for each in pools))
            return function(*arguments, **options)

        return noted

    monkeypatch.setattr(Scenario, "measure", noting("planning", Scenario.measure))
    monkeypatch.setattr(FedAvg, "aggregate_train", noting("strategy", FedAvg.aggregate_train))
    with threadpool_limits(2, "blas"):
        OverRelays(FedAvg(), OPTIMAL).start(Federation(), initial(), 1)
        play_locally(folder)
    assert seen == {"planning": {1}, "strategy": {2}}
