"""Whole runs with the real strategy and ClientApp, in this process."""

import re
from dataclasses import replace

import numpy as np
import pytest
import torch
from flwr.common.constant import ErrorCode
from harness import events, model_distance, model_of, statuses
from helpers import NOISE_W, ROOT, close

from client.node import take_part
from client.training import cached_model, train
from common.errors import RunError
from common.protocol.flower_records import from_content, to_content
from common.protocol.messages import Reply, pack, unpack
from relayfl.report.page import report_on
from relayfl.terminal.summary import RunSummary


def spying(orders):
    return lambda order, work: orders.append(order) or work()


def test_relays_equal_ideal_equal_flat_fedavg_by_hand(play):
    orders = []
    relayed = play("rounds=1", meddle=spying(orders))
    assert relayed.rows("rounds")[0]["relays"] == 1
    assert model_distance(relayed, play("rounds=1", "scheduler=ideal")) < 1e-5

    states, counts = [], []
    for order in orders:
        counts.append(train(order)[1])
        state = cached_model(order.settings_json).module.state_dict()
        states.append({name: tensor.clone().double() for name, tensor in state.items()})
    for name, tensor in model_of(relayed).items():
        flat = sum(n * state[name] for n, state in zip(counts, states, strict=True)) / sum(counts)
        is_count = name.endswith("num_batches_tracked")
        assert tensor.dtype == (torch.int64 if is_count else torch.float32)
        assert (tensor - (flat.round() if is_count else flat)).abs().max() < 1e-5


def test_reply_order_and_flower_ids_do_not_matter(play):
    first, second = (play("network.nodes=12", shuffle=n, supernodes=n) for n in (1, 7))
    assert model_distance(first, second) == 0 and first.rows("links") == second.rows("links")
    assert model_distance(first, play("network.nodes=12", "seed=1")) > 0.01


@pytest.mark.parametrize(
    "overrides",
    [
        "scheduler.power=spca",
        "scheduler=optimal csi.pilots=2",
        "scheduler=no_aggregation",
        "scheduler=ris_64",
        "scheduler=two_hop network.candidates=4",
        "scheduler=random_relays",
        "scheduler=fixed_threshold",
        "scheduler=one_hop scheduler.power=max",
    ],
)
def test_every_link_can_be_recomputed(overrides, play):
    folder = play(*overrides.split())
    for link in folder.rows("links"):
        noise_w = NOISE_W + link["power_w"] * 10 ** (link["error_gain_db"] / 10)
        rate = np.log2(1 + link["power_w"] * 10 ** (link["gain_db"] / 10) / noise_w)
        close(link["airtime_s"], 5000 / (100e6 * rate))
        close(link["energy_j"], link["power_w"] * link["airtime_s"])
    for row in folder.rows("rounds"):
        links = [link for link in folder.rows("links") if link["round"] == row["round"]]
        close(row["transmit_energy_j"], sum(link["energy_j"] for link in links))
        assert 0 < row["airtime_s"] <= 4e-3
        assert row["participants"] == len({link["node"] for link in links}) > 0


def test_a_relay_without_aggregation_sends_each_model(play):
    folder = play("rounds=1", "scheduler=no_aggregation")
    assert [link["node"] for link in folder.rows("links")].count("S2") == 4
    assert model_distance(folder, play("rounds=1")) < 1e-5


def test_the_comparison_is_what_those_schedulers_spend(play):
    row = play("rounds=1", "scheduler=ris_128").rows("rounds")[0]
    for name in ("one_hop", "optimal"):
        own = play("rounds=1", f"scheduler={name}").rows("rounds")[0]
        close(row[f"{name}_energy_j"], own["transmit_energy_j"])


def test_an_empty_round_keeps_the_model_and_the_advice_works(play, caplog):
    options = "uplink.payload_bits=model", "uplink.deadline_ms=0.01"
    folder = play(*options)
    first, second = folder.rows("rounds")
    assert (
        first["participants"] == 0
        and np.isfinite(first["loss"])
        and first["loss"] == second["loss"]
    )
    advice = re.search(r"use (uplink\S+) (round\S+)", caplog.text).groups()
    assert [row["participants"] for row in play(*options, *advice).rows("rounds")] == [6, 6]


@pytest.mark.parametrize("scheduler", ["paper", "optimal", "ris"])
def test_a_round_without_any_candidate(scheduler, play, caplog):
    folder = play("cpu.max_hz=1", f"scheduler={scheduler}", "csi.pilots=1")
    assert set(statuses(folder).values()) == {"cpu_too_slow"} and "cpu.max_hz" in caplog.text
    assert RunSummary(folder).figures["participants"] == 0
    assert report_on([folder.path], None).exists()


def failing(name, error):
    def meddle(order, work):
        if name in (order.name, "all") and order.round == 1:
            raise error
        return work()

    return meddle


def test_a_failed_child_is_left_out_and_costs_nothing(play):
    folder = play(meddle=failing("S3", ValueError("sensor unplugged")))
    assert events(folder) == "1: S3 dropped out: sensor unplugged"
    assert [(r["planned"], r["participants"]) for r in folder.rows("rounds")] == [(6, 5), (6, 6)]
    link = folder.rows("links")[3]
    assert (link["node"], link["delivered"], link["energy_j"]) == ("S3", 0, 0)


def test_a_failed_relay_costs_its_group_whose_energy_is_spent(play):
    folder = play(meddle=failing("S2", ValueError("no")))
    assert list(statuses(folder).values()) == ["aggregated"] * 2 + ["failed"] + ["undelivered"] * 3
    assert all(link["energy_j"] > 0 and not link["delivered"] for link in folder.rows("links")[3:6])


def test_errors_that_end_the_run_are_named(play):
    with pytest.raises(
        RunError, match=r"every participant failed in round 1\. S0 dropped out: bug"
    ):
        play(meddle=failing("all", ValueError("bug")))
    with pytest.raises(RunError, match="diverged"):
        play("train.learning_rate=1e30", "train.epochs=3")
    crash = ValueError("actor died")
    crash.flower_code = ErrorCode.UNKNOWN
    with pytest.raises(RunError, match="worker was lost: actor died"):
        play(meddle=failing("S1", crash))
    with pytest.raises(RunError, match="while waiting for S1"):
        play("runtime.reply_timeout_s=3", meddle=lambda o, work: None if o.name == "S1" else work())


@pytest.mark.parametrize(
    ("spoil", "complaint"),
    [
        (lambda u: [replace(u, payload=u.payload[:-4])], "bytes"),
        (lambda u: [replace(u, payload=np.float32("nan").tobytes() + u.payload[4:])], "NaN"),
        (lambda u: [replace(u, weight=1e9)], "weight"),
        (lambda u: [replace(u, weight=0)], "weight"),
        (lambda u: [replace(u, members=(0, 1))], "not planned"),
        (lambda u: [u, u], "not planned"),
    ],
)
def test_the_es_refuses_a_bad_update(spoil, complaint, play):
    def meddle(order, work):
        message = work()
        if order.name == "S0":
            reply = unpack(Reply, from_content(message.content))
            message.content = to_content(pack(replace(reply, updates=tuple(spoil(*reply.updates)))))
        return message

    folder = play("rounds=1", meddle=meddle)
    assert complaint in events(folder)
    assert model_distance(folder, play("rounds=1", meddle=failing("S0", ValueError()))) == 0


@pytest.mark.parametrize("method", ["none", "fp16", "int8", "int4", "topk"])
def test_charged_bits_are_the_encoded_bytes(method, play):
    orders, options = [], ("rounds=1", "uplink.payload_bits=model", "uplink.deadline_ms=100")
    folder = play(*options, f"compression.method={method}", meddle=spying(orders))
    (size,) = {len(update.payload) for order in orders for update in order.updates}
    assert {link["bits"] for link in folder.rows("links")} == {8 * size}
    assert (model_distance(folder, play(*options)) > 0) == (method != "none")


def sent_total(order, memory=b"", **changes):
    reply = take_part(replace(order, memory=memory, **changes), list)
    codec = cached_model(order.settings_json).codec
    return sum(codec.decode(u.payload) * u.weight for u in reply.updates), reply


def test_top_k_loses_nothing_over_time(play):
    import safetensors.numpy

    orders = []
    play("rounds=1", "compression.method=topk", meddle=spying(orders))
    first, reply = sent_total(orders[0])
    second, reply = sent_total(orders[0], reply.memory, round=2)
    trained = sum(
        change * n for change, n, _ in (train(replace(orders[0], round=r)) for r in (1, 2))
    )
    residual = safetensors.numpy.load(reply.memory)["residual"]
    assert np.count_nonzero(first) < 0.06 * len(first)
    assert np.abs(first + second + residual - trained).max() < 1e-6 * np.abs(trained).max()


@pytest.mark.parametrize(("late", "share"), [("drop", 0), ("defer", 0.25)])
def test_a_late_update_is_dropped_or_discounted(late, share, play):
    orders = []
    play("rounds=1", f"stragglers.late={late}", meddle=spying(orders))
    _, reply = sent_total(orders[0], late=True)
    assert reply.packets == 0
    total, reply = sent_total(orders[0], reply.memory, round=3)
    (old, samples, _), (new, _, _) = train(orders[0]), train(replace(orders[0], round=3))
    assert reply.updates[0].weight == samples * (1 + share)
    assert np.abs(total - samples * (new + share * old)).max() < 1e-6 * np.abs(total).max()
    assert sent_total(orders[0], reply.memory, round=4)[1].updates[0].weight == samples


def test_late_nodes_and_lost_packets_in_the_record(play):
    options = "uplink.packet_loss=true csi.age_rounds=1 uplink.fade_margin_db=5 network.nodes=14"
    delays = "stragglers.mean_delay_ms=10 stragglers.guard_ms=15 stragglers.late=defer"
    folder = play(*options.split(), *delays.split(), "rounds=6")
    links = {(link["round"], link["node"]): link for link in folder.rows("links")}
    seen = set()
    for row in folder.rows("nodes"):
        link, status = links[row["round"], row["node"]], row["status"]
        relay = links.get((row["round"], link["parent"]), {"lost": 0})
        assert link["lost"] == (link["sent"] and link["true_gain_db"] < link["gain_db"])
        assert (link["energy_j"] > 0) == link["sent"] and row["compute_energy_j"] > 0
        if status != "late":
            assert (status == "aggregated") == (not link["lost"] and not relay["lost"])
        seen.add(status)
    assert seen == {"aggregated", "late", "lost", "undelivered"} and not events(folder)


def test_real_radios_by_hand(play):
    radio = "efficiency=0.4 transmit_circuit_w=0.1 receive_circuit_w=0.05 max_rate_bps_hz=4"
    extras = "csi.pilots=10", "csi.pilot_energy=true", "downlink.rate_bps_hz=2", "rounds=1"
    folder = play(*(f"radio.{option}" for option in radio.split()), *extras)
    links, nodes = folder.rows("links"), folder.rows("nodes")
    spent_j = dict.fromkeys(["ES", *(link["node"] for link in links)], 0.0)
    for link in links:
        assert link["airtime_s"] >= 5000 / 100e6 / 4 * (1 - 1e-9)
        spent_j[link["node"]] += (link["power_w"] / 0.4 + 0.1) * link["airtime_s"]
        spent_j[link["parent"]] += 0.05 * link["airtime_s"]
    del spent_j["ES"]
    close([row["radio_energy_j"] for row in nodes], list(spent_j.values()))
    close(folder.rows("rounds")[0]["transmit_energy_j"], sum(spent_j.values()))
    close(nodes[0]["overhead_energy_j"], (10**-0.7 / 0.4 + 0.1) * 1e-7 + 0.05 * 5000 / 200e6)


def test_an_empty_battery_ends_a_nodes_part(play):
    folder = play("battery.capacity_j=1e-7", "rounds=4")
    empty = {
        row["node"]: row["round"] for row in reversed(folder.rows("nodes")) if not row["charge"]
    }
    assert RunSummary(folder).figures["first_empty_round"] == min(empty.values()) < 4
    for row in folder.rows("nodes"):
        assert (row["status"] == "battery_empty") == (row["round"] > empty.get(row["node"], 9))


def test_fedprox_keeps_nodes_near_the_global_model(play):
    distances = []
    for mu in (0, 30):
        orders = []
        play("rounds=1", "train.epochs=8", f"train.proximal_mu={mu}", meddle=spying(orders))
        parameters = cached_model(orders[0].settings_json).codec.parameters
        distances.append(np.linalg.norm(train(orders[0])[0][:parameters]))
    assert distances[1] < distances[0] / 2


def test_a_run_stops_at_its_target(play):
    options = "rounds=30", "data.split=iid", "train.epochs=4", "train.learning_rate=0.05"
    accuracy = [row["accuracy"] for row in play(*options, "target_accuracy=0.9").rows("rounds")]
    assert max(accuracy[:-1]) < 0.9 <= accuracy[-1]


def test_the_sensor_example_learns(play):
    file = ROOT / "examples/vibration.py"
    folder = play(
        f"model.function={file}:FaultNet",
        f"data.function={file}:windows",
        "+model.args.hidden=24",
        "server.optimizer=momentum",
        "train.epochs=10",
        "rounds=8",
    )
    assert folder.rows("rounds")[-1]["accuracy"] > 0.9
    assert model_of(folder)["layers.0.weight"].shape == (24, 65)


def test_bf16_is_close_to_fp32(play):
    assert 0 < model_distance(play(), play("train.precision=bf16")) < 0.02


def test_tensorboard_gets_every_round(play):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    folder = play("report.tensorboard=true")
    logged = EventAccumulator(str(folder.path / "tensorboard")).Reload().Scalars("loss")
    close([event.value for event in logged], [row["loss"] for row in folder.rows("rounds")], 1e-6)
