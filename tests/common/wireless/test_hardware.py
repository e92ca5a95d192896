"""Radios from a table, the costs of relaying, `auto` deadlines and the processor, by hand."""

import itertools
import math

import numpy as np
import pytest
from composing import compose_settings
from helpers import cli, close
from hypothesis import given
from hypothesis import strategies as st

from common.errors import InputError
from common.settings import changed
from relayfl import plan
from relayfl.planning import plan_report
from relayfl.studies.realism import STEPS, cases
from relayfl.studies.study import Design, Study
from server.round.planning import plan_round
from server.round.scenario import load_scenario
from server.scheduling.paper.routings import ROUTINGS
from server.scheduling.powers.knapsack import cheapest_within
from server.scheduling.schedule import schedule

RADIOS = ["nr", "wifi6", "ieee802154", "esp32c6", "nrf52840"]
NONE = -np.inf


def one_link(gain_db, *words):
    return plan([[0, gain_db]], ["scheduler=optimal", *words])["nodes"][0]


def test_a_wifi_link_by_hand():
    """At -50 dB even 0 dBm is enough for MCS 11, and 1 Mbit takes two frames."""
    node = one_link(-50, "radio=wifi6", "uplink.payload_bits=1000000")
    sending_s = 2 * 44e-6 + (1e6 + 2 * 320) / 143.4e6
    close([node["power_w"], node["airtime_s"]], [1e-3, (sending_s + 2 * 60e-6) / 0.9])
    close(node["energy_j"], 3 * (0.380 * sending_s + 0.313 * 2 * 60e-6) / 0.9)


def test_an_nr_link_by_hand():
    """The noise is -87 dBm. 23 dBm gives an SNR of 0 dB, so only the lowest rate, at 22 dBm."""
    node = one_link(-110, "radio=nr", "uplink.payload_bits=100000")
    slots, power_w = math.ceil(1e5 / (19.8e6 * 500e-6 - 80)), 10**2.2 / 1e3
    close([node["power_w"], node["airtime_s"]], [power_w, slots * 500e-6 / 0.9])
    close(node["energy_j"], (power_w / 0.22 + 0.495) * (1e5 + slots * 80) / 19.8e6 / 0.9)
    assert one_link(-111.1, "radio=nr")["status"] == "unreachable"


@pytest.mark.parametrize("pdr", [1, 0.25])
def test_a_tsch_chain_by_hand_with_retries_from_the_survey(pdr, tmp_path):
    (tmp_path / "links.csv").write_text(f"src,dst,rssi,pdr\nA,ES,-70,1\nB,A,-70,{pdr}\n")
    words = "channel=measured", f"channel.file={tmp_path}/links.csv", "uplink.payload_bits=7200"
    at_0_dbm = "radio=ieee802154", "radio.min_power_dbm=0", "scheduler=optimal"
    relay, child = plan_report(load_scenario(compose_settings([*words, *at_0_dbm])))["nodes"]
    close([relay["airtime_s"], child["airtime_s"]], [0.1, 0.1 / pdr])
    charges_c = [10 * 54.5e-6, 10 * (54.5e-6 + 32.6e-6) / pdr]
    close([relay["energy_j"], child["energy_j"]], 3 * np.array(charges_c), 1e-3)


@given(st.integers(0, 10**6), st.integers(1, 5), st.floats(0, 1), st.booleans())
def test_the_knapsack_equals_enumeration(seed, rows, slack, with_ties):
    rng = np.random.default_rng(seed)
    cost, time = 1.0 + (
        rng.integers(3, size=(2, rows, 4)) if with_ties else rng.random((2, rows, 4))
    )
    cost[:, 1:][rng.random((rows, 3)) < 0.2] = np.inf
    ways = np.array(list(itertools.product(range(4), repeat=rows)))
    costs, times = (each[np.arange(rows), ways].sum(axis=1) for each in (cost, time))
    limit = times[np.isfinite(costs)].min() + slack * rows / 2
    picks, price = cheapest_within(cost, time, limit)
    assert time[np.arange(rows), picks].sum() <= limit
    close(cost[np.arange(rows), picks].sum(), costs[times <= limit].min())
    assert (cost + price * time).min(axis=1).sum() - price * limit <= costs[
        times <= limit
    ].min() + 1e-9


def ways_by_frames(settings, gain, to_relay):
    """(airtime, energy) of each usable row, counted out frame by frame."""
    radio, frame, ways = settings.radio, settings.radio.frame, []
    for row in radio.rates:
        noise_dbm = 10 * math.log10(radio.noise_w * 1e3)
        signal_dbm = row.sensitivity_dbm if row.snr_db is None else noise_dbm + row.snr_db
        dbm = max(signal_dbm - 10 * math.log10(gain), radio.min_power_dbm) if gain else math.inf
        if dbm > radio.max_power_dbm:
            continue
        send_w = 10 ** (dbm / 10 - 3) / radio.efficiency + radio.transmit_circuit_w
        left, time_us, energy_uj = settings.uplink.payload_bits, 0, 0
        while left:
            room = (
                8 * frame.payload_bytes
                if frame.payload_bytes
                else int((frame.longest_us - frame.preamble_us) * row.mbps + 1e-6)
                - 8 * frame.header_bytes
            )
            data_us = frame.preamble_us + (min(left, room) + 8 * frame.header_bytes) / row.mbps
            left, time_us = max(left - room, 0), time_us + (frame.slot_us or data_us + frame.ack_us)
            energy_uj += send_w * data_us + radio.receive_circuit_w * frame.ack_us
            energy_uj += to_relay * (radio.receive_circuit_w * data_us + send_w * frame.ack_us)
        ways.append((time_us / 1e6 / row.delivery, energy_uj / 1e6 / row.delivery))
    return ways


def brute_force(state, settings):
    """(participants, energy) over every set of direct nodes, every parent and every row."""
    nodes, best = range(len(state)), (0, 0.0)
    ways = {
        (a, b): ways_by_frames(settings, state.gain[a, b], b >= 0)
        for a in nodes
        for b in (*nodes, -1)
    }
    for is_direct in itertools.product((True, False), repeat=len(state)):
        direct, front = list(itertools.compress(nodes, is_direct)), [(0, 0.0, 0.0)]
        for node in nodes:
            own = [
                (1, *way) for to in ([-1] if is_direct[node] else direct) for way in ways[node, to]
            ]
            own += [(0, 0, 0)] * (not is_direct[node])
            sums = sorted((n + m, t + s, e + j) for n, t, e in front for m, s, j in own)
            front = []
            for each in sums:  # a sum that is slower and no cheaper cannot win
                if each[1] <= state.slot_s and not (
                    front and front[-1][0] == each[0] and front[-1][2] <= each[2]
                ):
                    front.append(each)
        best = max([best, *((count, -energy_j) for count, _, energy_j in front)])
    return best[0], -best[1]


@pytest.mark.parametrize(
    ("radio", "deadline_ms"), [("nr", 14), ("wifi6", 16), ("ieee802154", 9300)]
)
@pytest.mark.parametrize("tightness", [0.6, 1, None])
def test_optimal_equals_brute_force(radio, deadline_ms, tightness):
    words = f"radio={radio}", "scheduler=optimal", "uplink.payload_bits=100000"
    base = compose_settings([*words, "network.length_m=150"])
    for seed in range(10):
        nodes = 6 - seed % 3
        deadline = deadline_ms * tightness * nodes / 6 if tightness else "auto"
        settings = changed(
            base, {"seed": seed, "network.nodes": nodes, "uplink.deadline_ms": deadline}
        )
        state = load_scenario(settings).measure(1).state
        (found, cost), (count, energy_j) = schedule(state, settings), brute_force(state, settings)
        assert found.participants == count and found.energy_bound_j <= energy_j
        close(cost.uplink_j, energy_j, 1e-8)


@pytest.mark.parametrize(
    ("radio", "deadline_ms"), [("nr", 16), ("wifi6", 18), ("ieee802154", 15500)]
)
def test_the_bound_of_large_floors_is_valid_too(radio, deadline_ms, monkeypatch):
    monkeypatch.setattr("server.scheduling.optimal.scheduler.EXHAUSTIVE_NODES", 0)
    words = f"radio={radio}", "scheduler=optimal", "uplink.payload_bits=100000", "network.nodes=6"
    base, compared = compose_settings([*words, f"uplink.deadline_ms={0.6 * deadline_ms}"]), 0
    for seed in range(8):
        state = load_scenario(changed(base, {"seed": seed})).measure(1).state
        (found, cost), (count, energy_j) = schedule(state, base), brute_force(state, base)
        if found.participants == count:
            assert found.energy_bound_j <= energy_j <= cost.uplink_j * (1 + 1e-9)
            compared += 1
    assert compared >= 6


@pytest.mark.parametrize("radio", ["generic", *RADIOS])
def test_every_scheduler_works_with_every_radio_and_auto_admits_all(radio, caplog):
    caplog.set_level("INFO", "relayfl")
    words = "uplink.deadline_ms=auto", "round_deadline_s=auto", "network.nodes=9", "csi.pilots=10"
    base = compose_settings([f"radio={radio}", *words, "uplink.relay_overhead=true"])
    for name in (*ROUTINGS, "optimal", "ideal"):
        report = plan_report(load_scenario(changed(base, {"scheduler.name": name})))
        assert report["participants"] and report["duration_s"] > report["airtime_s"]
        if name == "optimal":
            assert "not_scheduled" not in {node["status"] for node in report["nodes"]}
    assert ("exact powers" in caplog.text) == (radio != "generic")


def test_a_packet_is_lost_below_its_rows_sensitivity(tmp_path):
    rows = "from,to,gain_db,round\nA,ES,-60,1\nA,ES,-63,2\nB,ES,-40,1\nB,ES,-50,2\n"
    (tmp_path / "links.csv").write_text(rows)
    words = "channel=measured", f"channel.file={tmp_path}/links.csv", "csi.age_rounds=1"
    settings = compose_settings([*words, "radio=wifi6", "uplink.packet_loss=true"])
    # B cannot send below 0 dBm, and so has 12 dB to spare.
    assert plan_round(load_scenario(settings), 2).lost.tolist() == [True, False]


def test_what_relaying_costs_by_hand():
    """Noise is -94 dBm, so -60 dB reaches the cap of 4 bit/s/Hz at 15 × -34 dBm."""
    radio = "transmit_circuit_w=0.1 receive_circuit_w=0.05 max_rate_bps_hz=4 sleep_w=0.001"
    words = [f"radio.{word}" for word in radio.split()] + [
        "csi.pilots=1000",
        "csi.pilot_power_dbm=90",
    ]
    words += ["downlink.rate_bps_hz=2", "uplink.payload_bits=40000"]
    gain_db = [[0, -60, -60], [-60, 0, NONE]]

    def extra(scheduler):
        flags = (f"uplink.relay_overhead={flag}" for flag in ("true", "false"))
        on, off = (plan(gain_db, [*words, scheduler, flag]) for flag in flags)
        return on["overhead_energy_j"] - off["overhead_energy_j"], on["duration_s"] - off[
            "duration_s"
        ]

    hearing_j = 2 * 0.05 * 1000 / 100e6
    reports_j = (3 * (10**-0.7 + 0.1) + 0.05) * 8 / 400e6  # the child's is forwarded
    passing_j = (15 * 10**-6.4 + 0.1 + 0.05) * 1e-4
    close(
        extra("scheduler=optimal"),
        [hearing_j + reports_j + passing_j + 2 * 0.001 * 1e-4, 1e-4],
        1e-5,
    )
    assert extra("scheduler=one_hop") == (0, 0)


def test_the_cnns_cycles_follow_from_its_flops(small):
    """Multiply-adds on 12 × 12 images: forward, by the weights, and but for conv1 by the input."""
    conv1, rest = 144 * 9 * 16, 36 * 9 * 16 * 32 + 9 * 32 * 64 + 64 * 10
    scenario = load_scenario(compose_settings([*small, "cpu.flops_per_cycle=8"]))
    close(scenario.cycles, scenario.samples * 2 * (2 * conv1 + 3 * rest) / 8)
    own = "cpu.min_cycles_per_sample=5e5", "cpu.max_cycles_per_sample=5e5"
    scenario = load_scenario(compose_settings([*small, "cpu.flops_per_cycle=8", *own]))
    close(scenario.cycles, scenario.samples * 5e5)


@pytest.mark.parametrize(
    ("words", "hz", "energy_j"),
    [
        ("cpu.static_w=0.2", 1e9, 3e6 * (1e-10 + 0.2 / 1e9)),  # (0.2 / 2κ)^⅓
        ("cpu.min_hz=5e8", 5e8, 3e6 * 0.25e-10),
        ("cpu.samples_per_s=60 cpu.power_w=3 round_deadline_s=auto", 2e9, 3 * 300 / 60),
    ],
)
def test_a_processors_energy_by_hand(words, hz, energy_j):
    fixed = "data.min_samples=100", "data.max_samples=100", "cpu.max_cycles_per_sample=1e4"
    report = plan([[0, -80]], [*fixed, "scheduler=optimal", *words.split()])
    close([report["nodes"][0]["cpu_hz"], report["compute_energy_j"]], [hz, energy_j])


@pytest.mark.parametrize("radio", ["generic", *RADIOS])
def test_the_factory_trains_and_its_accounts_add_up(radio, play):
    folder = play("+experiment=factory", f"radio={radio}")
    for row in folder.rows("rounds"):
        nodes = [node for node in folder.rows("nodes") if node["round"] == row["round"]]
        close(sum(node["radio_energy_j"] for node in nodes), row["transmit_energy_j"])
        assert row["participants"] >= 4 and row["duration_s"] > row["airtime_s"]


def test_a_radio_of_the_users_own(tmp_path):
    (tmp_path / "radio").mkdir()
    (tmp_path / "radio/mine.yaml").write_text("rates:\n  - {mbps: 50, sensitivity_dbm: -80}\n")
    words = "plan", "--config-dir", ".", "radio=mine", "network.nodes=3", "scheduler=one_hop"
    assert "111 µs" in cli(*words, cwd=tmp_path).stdout  # 5 kbit, sent 1 / 0.9 times


@pytest.mark.parametrize(
    ("words", "complaint"),
    [
        ("radio.min_power_dbm=0", "need radio.rates"),
        ("radio=nr radio.max_rate_bps_hz=4", "is for Shannon's"),
        ("radio=nr radio.max_power_dbm=-50", "exceeds radio.max_power_dbm"),
        ("radio=wifi6 radio.frame.longest_us=50", "no room"),
        ("radio.rates=[{mbps:1}]", "snr_db and sensitivity_dbm"),
        ("cpu.power_w=3", "go together"),
        ("uplink.deadline_ms=soon", "uplink.deadline_ms=soon"),
    ],
)
def test_hardware_that_makes_no_sense_is_refused(words, complaint):
    with pytest.raises(InputError, match=complaint):
        compose_settings(words.split())


def test_the_realism_study_goes_from_the_paper_to_the_factory(tmp_path):
    paper, design = (
        compose_settings(["network.nodes=20"]),
        Design("x", ["paper"], [], ["nr"], 1, {}, 0),
    )
    steps = [case.settings for case in cases(Study(design, paper, tmp_path, 1))]
    assert steps[0] == paper and steps[-1] == compose_settings(["+experiment=factory", "radio=nr"])
    assert len(steps) == len(STEPS) and all(a != b for a, b in itertools.pairwise(steps))
