"""An app is charged for what it sent and did, and is told what was guessed."""

import numpy as np
import pytest
import torch
from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.serverapp.strategy import FedAvg
from foreign import NODES, OPTIMAL, TRUE_SIZE, Federation, plain_reply, record, total, values
from helpers import close
from torch import nn

import relayfl
from relayfl.report.charts import run_charts
from relayfl.report.page import report_on
from relayfl.terminal.summary import RunSummary, conclusion, findings
from server.energy.accounting import ENERGIES
from server.records.folder import RunFolder

DIRECT = ["scheduler=one_hop_max", "report.compare=false", *TRUE_SIZE]


class Collects(FedAvg):
    def aggregate_train(self, server_round, replies):
        return ArrayRecord(), MetricRecord()


def replying(records_of):
    weight = {"metrics": MetricRecord({"num-examples": 20})}
    return Federation(reply=lambda content, node: weight | records_of(node))


@pytest.mark.parametrize(
    ("extra", "bits"),
    [
        (ConfigRecord({"model": bytes(100)}), 800),
        (ConfigRecord({"model": bytes(100_000)}), 800_000),
        (ConfigRecord({"trees": ["é" * 10, ""], "mask": [True] * 5, "none": []}), 200),
        (MetricRecord({"gradient": [0.5] * 100}), 6400),
        (MetricRecord({f"w{n}": 0.5 for n in range(99)}), 6400),
    ],
)
def test_every_record_of_a_reply_counts(extra, bits, wrapped):
    _, run = wrapped(Collects(), DIRECT, replying(lambda node: {"extra": extra}), 1)
    assert {link["bits"] for link in run.links} == {bits}


@pytest.mark.parametrize("radio", ["shannon", "wifi6"])
def test_replies_of_different_sizes_each_cost_what_they_would_alone(radio, wrapped):
    def played(size_of):
        grid = replying(lambda node: {"extra": ConfigRecord({"model": bytes(size_of(node))})})
        words = [*DIRECT, f"radio={radio}", "network.length_m=20", "network.width_m=20"]
        return wrapped(Collects(), words, grid, 1)[1]

    mixed, small, large = map(played, (lambda n: 9000 if n else 100, lambda n: 100, lambda n: 9000))
    for column in ("bits", "airtime_s", "energy_j"):
        expected = [small.links[0][column], *(link[column] for link in large.links[1:])]
        close([link[column] for link in mixed.links], expected)
    close(total(mixed.links, "energy_j"), mixed.rounds[0]["transmit_energy_j"])
    saved_s = large.links[0]["airtime_s"] - small.links[0]["airtime_s"]
    close(large.rounds[0]["duration_s"] - mixed.rounds[0]["duration_s"], saved_s, 1e-6)


@pytest.mark.parametrize(
    ("content_of", "sent_bits", "heard_bits"),
    [
        (lambda n: {"a": record({"w": np.zeros(500, "f4")})}, 16_000, 16_000),
        (lambda n: {"a": record({"w": np.full(500, n, "f4")})}, 8 * 16_000, 16_000),
        (lambda n: {"a": record({"w": np.full(500, n % 2, "f4")})}, 2 * 16_000, 16_000),
        (lambda n: {"a": record({"body": np.ones(500), "head": [n]})}, 32_000 + 8 * 64, 32_064),
        (lambda n: {"c": ConfigRecord({"key": bytes([n] * 500), "rate": n})}, 8 * 4000, 4000),
    ],
    ids=["equal", "personal", "two clusters", "own heads", "sealed"],
)
def test_each_different_model_is_a_transmission(content_of, sent_bits, heard_bits, wrapped):
    class Personal(Collects):
        def configure_train(self, server_round, arrays, config, grid):
            for id_, node in grid.configs.items():
                yield Message(RecordDict(content_of(node["partition-id"])), id_, "train")

    words = [*DIRECT, "radio.receive_circuit_w=0.1"]
    free, paid = (
        wrapped(Personal(), words + more, replying(lambda node: {}), 1)[1]
        for more in ([], ["downlink.rate_bps_hz=2"])
    )
    rate_bps = 2 * paid.settings.radio.bandwidth_hz
    close(paid.rounds[0]["duration_s"] - free.rounds[0]["duration_s"], sent_bits / rate_bps, 1e-6)
    close(paid.rounds[0]["overhead_energy_j"], NODES * 0.1 * heard_bits / rate_bps)


SAMPLES, BATCH, EPOCHS, KERNEL = 64, 32, 10, np.zeros((8, 4, 3, 3), "f4")
FLOPS = 6 * KERNEL.size * 12 * 12
CLOCK = [*DIRECT, "cpu.flops_per_cycle=8", "cpu.min_hz=2e8"]


@pytest.fixture
def charged(wrapped):
    """A round's computation in FLOPs for each node, and whether it is marked as a guess."""

    def played(words=(), config=(), metrics=(), **options):
        def reply(content, node):
            said = MetricRecord({"num-examples": SAMPLES} | dict(metrics))
            return {"arrays": content["arrays"], "metrics": said}

        start = {"train_config": ConfigRecord(dict(config))}
        grid, arrays = Federation(reply=reply), record({"w": KERNEL})
        result, run = wrapped(FedAvg(), [*CLOCK, *words], grid, 1, arrays, start, **options)
        flop_j = run.settings.cpu.switched * 2e8**2 / 8
        is_guess = result.train_metrics_clientapp[1]["compute_is_guess"]
        assert run.rounds[0]["compute_is_guess"] == is_guess
        return round(run.rounds[0]["compute_energy_j"] / flop_j / NODES), bool(is_guess)

    return played


@pytest.mark.parametrize("key", ["local-epochs", "local_epochs", "epochs", "numEpochs"])
def test_epochs_that_the_app_states_are_charged(key, charged, said):
    config = {key: EPOCHS, "epoch": 2, "server_epochs": 7}
    assert charged(config=config, flops_per_sample=FLOPS) == (EPOCHS * SAMPLES * FLOPS, True)
    assert f"10 epochs (the app's `{key}`)" in said() and "if it counts batches" in said()


def test_steps_are_charged_and_a_setting_that_differs_is_named(charged, said):
    config = {"local-steps": 5, "batch-size": 4}
    assert charged(config=config, flops_per_sample=FLOPS)[0] == 5 * 4 * FLOPS
    assert "not what is charged" not in said()
    stated = charged(["train.epochs=2"], {"epochs": 10}, flops_per_sample=FLOPS)
    assert stated[0] == 2 * SAMPLES * FLOPS
    assert "The app states `epochs` = 10, which is not what is charged" in said()


def test_a_node_reports_its_work_apart_from_its_weight(charged, said):
    batches, true = {"num-examples": SAMPLES // BATCH}, EPOCHS * SAMPLES * FLOPS
    samples = batches | {"work-samples": EPOCHS * SAMPLES}
    assert charged(metrics=samples, flops_per_sample=FLOPS) == (true, False)
    assert charged(metrics=batches | {"work-flops": true}) == (true, False)
    assert "guess" not in said()
    assert charged(metrics=samples) == (true // 144, True)
    assert charged(["cpu.max_hz=1e9"], metrics={"work-seconds": 0.5}) == (0.5e9 * 8, True)
    assert charged(metrics={"work-flops": -1}) == charged() and "no number from 0 up" in said()


def test_the_mod_measures_a_pytorch_apps_training(wrapped):
    def reply(content, node):
        model = nn.Sequential(nn.Conv2d(4, 8, 3, bias=False), nn.ReLU())
        for batch in torch.ones(SAMPLES * (1 + node), 4, 14, 14).split(BATCH):
            model(batch).sum().backward()
        return {"arrays": content["arrays"], "metrics": MetricRecord({"num-examples": 2})}

    grid = Federation(2, reply, mods=[relayfl.work_mod])
    result, run = wrapped(FedAvg(), [*DIRECT, "cpu=pi4"], grid, 1, record({"w": KERNEL}))
    cpu = run.settings.cpu
    sample_s = 4 * KERNEL.size * 144 / cpu.flops_per_s + 8 * 144 / cpu.map_values_per_s
    batch_s = cpu.batch_s + KERNEL.size / cpu.weights_per_s
    busy_s = np.array([1, 2]) * (SAMPLES * sample_s + 2 * batch_s) + cpu.setup_s
    close([row["compute_energy_j"] for row in run.nodes], cpu.steady_w * busy_s)
    assert result.train_metrics_clientapp[1]["compute_is_guess"] == 0
    assert "is a guess" not in report_on([run.folder], None).read_text()


def test_a_guess_is_marked_wherever_it_is_shown(wrapped, said, tmp_path):
    for _ in range(2):
        folder = RunFolder(wrapped(FedAvg(), rounds=1)[1].folder)
    run = RunSummary(folder)
    found = findings(run)
    shown = [found[key] for key in ("Total energy", "A round's energy", "Computation")]
    shown += [conclusion(run), said().splitlines()[-2]]
    assert not [text for text in shown if "a guess" not in text]
    assert str(run_charts(run)).count("(computation is a guess)") == 3
    assert "J (computation is a guess)" in report_on([tmp_path], None).read_text()


def test_the_log_names_late_and_lost_nodes_and_the_result_has_all_energy(wrapped, said):
    words = ["+experiment=factory", "stragglers.mean_delay_ms=60", "uplink.fade_margin_db=0"]
    result, run = wrapped(FedAvg(), [*OPTIMAL, *words, "report.compare=false"], rounds=4)
    metrics = result.train_metrics_clientapp.values()
    for status, words in (("late", "too late for the uplink"), ("lost", "the packet was lost")):
        rows = [row for row in run.nodes if row["status"] == status]
        assert total(metrics, status) == total(run.rounds, status) and rows
        for number in {row["round"] for row in rows}:
            event = f"{words}: {', '.join(row['node'] for row in rows if row['round'] == number)}"
            assert f"Round {number}: {event}." in said()
            assert {"round": number, "message": event} in run.events
    for column in ENERGIES:
        assert total(metrics, column) == total(run.rounds, column) > 0
    spent_j = [total(run.nodes, f"{k}_energy_j") for k in ("compute", "idle", "radio", "overhead")]
    close(total(metrics, "total_energy_j"), sum(spent_j))


def test_the_apps_own_metric_of_a_newer_name_is_kept(wrapped):
    def reply(content, node):
        return plain_reply(content, node) | {
            "metrics": MetricRecord({"num-examples": 1, "late": 7})
        }

    result, _ = wrapped(FedAvg(), grid=Federation(reply=reply), rounds=1)
    metrics = result.train_metrics_clientapp[1]
    assert (metrics["late"], metrics["relayfl_late"]) == (7, 0) and values(result.arrays)
