"""The testbed's protocol and failures: real devices and gRPC, without Flower's runtime."""

import threading

import pytest
import yaml
from harness import LocalGrid, events, model_distance, statuses
from helpers import ROOT, close

from common.errors import RunError
from common.protocol.flower_records import from_content
from relayfl.launch.docker import compose_file


@pytest.mark.parametrize(
    "overrides",
    [
        "rounds=2",
        "scheduler=no_aggregation",
        "rounds=4 compression.method=topk stragglers.mean_delay_ms=9 stragglers.guard_ms=9 "
        "stragglers.late=defer uplink.packet_loss=true csi.age_rounds=1 uplink.fade_margin_db=6",
    ],
)
def test_devices_give_the_simulations_plans_and_model(overrides, bench, play):
    folder, simulated = bench.play(*overrides.split()), play(*overrides.split())
    assert folder.rows("links") == simulated.rows("links") and not events(folder)
    assert model_distance(folder, simulated) == 0


@pytest.mark.parametrize("aggregate", [True, False])
def test_relays_of_relays_give_the_simulations_model(aggregate, bench, play, fixed_tree):
    words = *fixed_tree([-1, 0, 1, 2, 3, 1], aggregate), "rounds=3", "stragglers.guard_ms=9"
    words += ("stragglers.mean_delay_ms=9",)
    folder, simulated = bench.play(*words), play(*words)
    assert folder.rows("links") == simulated.rows("links") and not events(folder)
    assert model_distance(folder, simulated) == 0 and "late" in str(folder.rows("nodes"))


@pytest.mark.parametrize(("dead", "missed"), [(1, {"S1", "S2"}), (2, {"S2"})])
def test_a_death_in_a_chain_costs_its_subtree(dead, missed, bench, fixed_tree):
    """With the leaf dead, the top relay must outwait the middle one."""
    killed = threading.Event()

    def meddle(order, work):
        if order.node == dead:
            bench.stop(dead)
            killed.set()
        killed.wait(30)
        return work()

    folder = bench.play(*fixed_tree([-1, 0, 1, 0, -1, 4]), "rounds=1", meddle=meddle)
    assert {name for name, s in statuses(folder).items() if s != "aggregated"} == missed


def test_no_childs_tensors_reach_the_es(bench):
    folder = bench.play("rounds=1", "compression.method=topk")
    contents = [reply.content for reply in bench.grid.received if reply.has_content()]
    sizes = sorted(sum(map(len, from_content(content))) for content in contents)
    update_bytes = folder.facts["update_bits"] // 8
    assert folder.rows("rounds")[0]["participants"] == 6
    assert sizes[-4] < 200 < update_bytes < sizes[-3] <= sizes[-1] < update_bytes + 200


def test_a_slow_child_is_left_out_and_its_late_update_dropped(bench):
    relay_is_done = threading.Event()

    def meddle(order, work):
        if order.name == "S4":
            relay_is_done.wait(30)
        reply = work()
        if order.name == "S2":
            relay_is_done.set()
        return reply

    folder = bench.play("rounds=1", meddle=meddle)
    assert {n: s for n, s in statuses(folder).items() if s != "aggregated"} == {"S4": "undelivered"}
    assert "S2 left out child 4" in events(folder) and "round is over" in events(folder)
    assert folder.rows("links")[4]["energy_j"] > 0


def test_a_silent_child_is_left_out(bench):
    folder = bench.play("rounds=1", meddle=lambda o, work: None if o.name == "S4" else work())
    assert {n: s for n, s in statuses(folder).items() if s != "aggregated"} == {"S4": "failed"}
    assert "S4 dropped out: no reply within" in events(folder)


def test_a_dead_relay_costs_its_group_for_a_round_and_returns_with_its_account(bench):
    killed = threading.Event()

    def meddle(order, work):
        if (order.name, order.round) == ("S2", 1):
            bench.stop(2)
            killed.set()
        if (order.name, order.round) == ("S0", 3):
            bench.start(2)
        killed.wait(30)
        return work()

    folder = bench.play("rounds=14", "battery.capacity_j=1e-3", meddle=meddle)
    assert list(statuses(folder).values()) == ["aggregated"] * 2 + ["failed"] + ["undelivered"] * 3
    assert {n: s for n, s in statuses(folder, 2).items() if s != "aggregated"} == {"S2": "offline"}
    assert "2: S2 is offline" in events(folder) and "S2 is back" in events(folder)
    own = [row for row in folder.rows("nodes") if row["node"] == "S2"]
    assert own[-1]["status"] == "aggregated"
    spent_j = sum(row["compute_energy_j"] + row["radio_energy_j"] for row in own)
    close((1 - own[-1]["charge"]) * 1e-3, spent_j)


def test_a_node_missing_at_the_start_is_named(bench):
    folder = bench.play("runtime.start_timeout_s=4", nodes=[0, 1, 2, 4, 5])
    assert events(folder) == "1: S3 is offline; the run goes on without it"
    assert [row["participants"] for row in folder.rows("rounds")] == [5, 5]


def test_without_any_node_the_run_ends(bench):
    with pytest.raises(RunError, match="no node answered"):
        bench.play("runtime.start_timeout_s=0.3", nodes=[])


@pytest.mark.parametrize("call", ["get_node_ids", "push_messages", "pull_messages"])
def test_no_call_into_flower_outlasts_the_deadline(call, bench, monkeypatch):
    over = threading.Event()
    monkeypatch.setattr(LocalGrid, call, lambda *_: over.wait(120) and [])
    with pytest.raises(RunError, match="SuperLink did not answer"):
        bench.play("runtime.reply_timeout_s=0.5", nodes=[0])
    over.set()


def test_a_relay_that_restarts_unnoticed_on_another_port_is_found_again(bench):
    def meddle(order, work):
        reply = work()
        if (order.name, order.round) == ("S2", 1):
            bench.stop(2)
            bench.start(2)
        return reply

    folder = bench.play("rounds=12", meddle=meddle)
    assert "2: S2 dropped out: RunError: it has restarted" in events(
        folder
    ) and "S2 is back" in events(folder)
    later = [row for row in folder.rows("links") if row["round"] > 2 and row["parent"] == "S2"]
    assert later and all(row["delivered"] for row in later)


def test_the_committed_compose_file_is_current_and_keeps_keys_apart():
    assert (ROOT / "docker-compose.yml").read_text() == compose_file(6)
    services = yaml.safe_load(compose_file(9))["services"]
    assert len(services) == 9 + 3 and not any("ports" in service for service in services.values())
    assert services["job"]["depends_on"].keys() == services.keys() - {"setup", "job"}
    for name in services.keys() - {"setup"}:
        named = [v.split(":")[0] for v in services[name]["volumes"] if not v.startswith(".")]
        assert named == [name] and "user" not in services[name]
