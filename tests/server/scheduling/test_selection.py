"""Who is a candidate, who may relay, and schedulers that remember."""

from collections import Counter, defaultdict, deque
from dataclasses import replace

import numpy as np
import pytest
from harness import model_distance, play_locally, prepared, statuses
from helpers import close, configured, planned

from common.errors import InputError
from common.wireless.sounding import sound, sound_direct
from server.records.folder import RunFolder
from server.round.ledger import Ledger
from server.round.scenario import load_scenario
from server.scheduling.stateful_scheduler import _decoded, _encoded

REAL = {"csi__pilots": 2, "csi__age_rounds": 1, "channel__shadowing_correlation_m": 10}
REMEMBERING = """
import numpy as np
from relayfl import ES, LEFT_OUT, plan_tree

class Turns:
    def __init__(self):
        self.turns, self.rng, self.losses = {}, np.random.default_rng(0), []

    def __call__(self, state, settings):
        self.losses.append(state.loss)
        score = [self.turns.get(name, 0) for name in state.names] + self.rng.random(len(state))
        score -= 1e-3 * np.nan_to_num(self.losses[-1]) * state.samples / state.samples.sum()
        parent = np.full(len(state), LEFT_OUT)
        for index in np.argsort(score)[:2]:
            parent[index] = ES
            self.turns[state.names[index]] = self.turns.get(state.names[index], 0) + 2
        return plan_tree(parent, state, settings)
"""


def floor(rule, **changes):
    counts = {"network__nodes": 20, "network__candidates": 6}
    return load_scenario(configured(network__selection=rule, **counts | changes))


def test_round_robin_gives_everyone_equal_turns():
    scenario = floor("round_robin")
    turns = Counter(node for n in range(1, 11) for node in scenario.measure(n).nodes.tolist())
    assert turns == dict.fromkeys(range(20), 3)


@pytest.mark.parametrize("changes", [{}, REAL])
def test_channel_rules_against_the_whole_matrix(changes):
    best, fair = floor("best_channel", **changes), floor("proportional_fair", **changes)
    everyone = floor("random", network__candidates=None, **changes)
    for number in (1, 2, 3):
        state = everyone.measure(number).state
        assert set(best.measure(number).nodes) == set(np.argsort(state.gain[:, -1])[-6:])
        ratio = state.gain[:, -1] / state.mean_direct_gain
        assert set(fair.measure(number).nodes) == set(np.argsort(ratio)[-6:])


def test_the_mean_direct_gain_is_the_mean_over_rounds(tmp_path):
    scenario = floor("random", network__nodes=6)
    gains = [sound_direct(scenario.site, n, scenario.settings).true_gain for n in range(600)]
    close(np.mean(gains, axis=0)[:, 0], scenario.measure(1).state.mean_direct_gain, 0.15)

    rows = "from,to,gain_db,round\na,ES,-70,1\na,ES,-80,3\nES,b,-90,\nc,b,-60,\n"
    (tmp_path / "links.csv").write_text(rows)
    settings = configured(channel__name="measured", channel__file=str(tmp_path / "links.csv"))
    site = load_scenario(settings).site
    whole, direct = sound(site, np.arange(3), 3, settings), sound_direct(site, 3, settings)
    close(direct.true_gain[:, 0], whole.true_gain[:, -1])
    close(direct.mean_direct_gain, [(2e-7 + 1e-8) / 3, 1e-9, 0])


def test_power_of_choice_prefers_unknown_and_high_losses():
    scenario = floor("power_of_choice", network__candidates=10)  # the pool is then everyone
    ledger = replace(Ledger.opened(20), loss=np.append(20.0 - np.arange(18), [np.nan] * 2))
    assert scenario.measure(5, ledger).nodes.tolist() == [*range(8), 18, 19]


@pytest.mark.parametrize("rule", ["best_channel", "proportional_fair", "power_of_choice"])
def test_a_rule_wastes_no_turn_on_an_empty_battery(rule):
    ledger = replace(Ledger.opened(20), spent_j=np.arange(20.0) % 2)
    measurement = floor(rule, battery__capacity_j=1).measure(1, ledger)
    assert len(measurement.nodes) == 6 and not (measurement.nodes % 2).any()


@pytest.mark.parametrize(
    ("body", "expected"),
    [
        ("roster.samples.argsort()[: roster.count]", None),
        ("[1, 1]", "twice"),
        ("[20]", "outside 0 to 19"),
        ("range(7)", "7 nodes"),
        ("roster.available", "indices"),
        ("1 / 0", "line 1: ZeroDivisionError"),
    ],
)
def test_a_users_rule(body, expected, tmp_path):
    (tmp_path / "mine.py").write_text(f"def pick(roster, rng): return {body}")
    scenario = floor(f"{tmp_path}/mine.py:pick")
    if expected:
        with pytest.raises(InputError, match=expected):
            scenario.measure(1)
    else:
        assert scenario.measure(1).state.samples.max() == np.sort(scenario.samples)[5]


@pytest.mark.parametrize("name", ["paper", "optimal", "fixed_threshold", "random_relays"])
def test_only_equipped_machines_relay(name):
    free, _ = planned(scheduler__name=name)
    allowed = np.unique(free.parent[free.parent >= 0])[:2]
    plan, _ = planned(scheduler__name=name, network__relays=[f"S{n}" for n in allowed])
    assert free.relays > 2 and set(plan.parent[plan.parent >= 0]) == set(allowed)
    nobody, direct = (
        planned(scheduler__name=name, network__relays=[]),
        planned(scheduler__name="one_hop"),
    )
    close(nobody[1].uplink_j, direct[1].uplink_j, 1e-6)


def test_an_unknown_relay_or_rule_is_refused():
    with pytest.raises(InputError, match="no machine is named 's3'; did you mean 'S3'"):
        planned(network__relays=["s3"])
    with pytest.raises(InputError, match="choose one of random, round_robin"):
        floor("best")


def test_a_class_keeps_its_state_and_resumes_exactly(play, small, tmp_path):
    (tmp_path / "mine.py").write_text(REMEMBERING)
    words = f"scheduler.function={tmp_path}/mine.py:Turns", "network.selection=power_of_choice"
    words += ("network.candidates=4",)
    whole = play(*words, "rounds=6")
    turns = Counter(
        n for r in range(1, 7) for n, s in statuses(whole, r).items() if s == "aggregated"
    )
    assert len(turns) >= 5 and sum(turns.values()) == 12

    broken = play_locally(prepared(tmp_path / "broken", *small, *words, "rounds=3"))
    config = broken.path / "config.yaml"
    config.write_text(config.read_text().replace("\nrounds: 3\n", "\nrounds: 6\n"))
    resumed = play_locally(RunFolder(broken.path))
    assert resumed.rows("nodes") == whole.rows("nodes") and model_distance(resumed, whole) == 0
    assert np.isfinite(resumed.roll_back().ledger.loss).sum() == len(turns)


def test_what_a_class_can_keep():
    import json

    value = {
        (1, "a"): [np.arange(6.0).reshape(2, 3), np.float32(0.1), float("inf"), None, {2}],
        3: (deque([1, 2], 2), Counter("aab"), defaultdict(list, a=[True])),
    }
    assert repr(_decoded(json.loads(json.dumps(_encoded(value))))) == repr(value)
    with pytest.raises(TypeError, match="function cannot be kept"):
        _encoded({"f": lambda: 0})
