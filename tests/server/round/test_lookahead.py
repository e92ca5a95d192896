"""Planning ahead must give the plans that planning in turn gives."""

from contextlib import closing
from dataclasses import replace

import pytest
from harness import model_distance
from helpers import configured

from server.round import lookahead
from server.round.ledger import Ledger
from server.round.planning import plan_round
from server.round.scenario import load_scenario
from server.scheduling.schedule import schedule


class InTurn(lookahead.Lookahead):
    def plan(self, scenario, number, ledger, offline, planner):
        return plan_round(scenario, number, ledger, offline, None, planner)


def failing_once(order, work):
    if (order.name, order.round) == ("S3", 2):
        raise ValueError("no")
    return work()


@pytest.mark.parametrize(
    ("words", "plans"),
    [
        ("scheduler=optimal", [1, 2, 3, 3, 4]),
        ("stragglers.mean_delay_ms=10 stragglers.guard_ms=15", [1, 2, 3, 3, 4]),
        ("battery.capacity_j=1e-4", [1, 2, 3, 4]),
    ],
)
def test_a_guess_is_used_only_where_it_was_right(words, plans, play, monkeypatch):
    def counted(scenario, number, *arguments):
        planned.append(number)
        return plan_round(scenario, number, *arguments)

    planned, options = [], (*words.split(), "rounds=4", "data.max_samples=20")
    monkeypatch.setattr(lookahead, "plan_round", counted)
    ahead = play(*options, meddle=failing_once)
    assert planned == plans
    monkeypatch.setattr("server.strategy.Lookahead", InTurn)
    in_turn = play(*options, meddle=failing_once)
    assert model_distance(ahead, in_turn) == 0
    assert all(ahead.rows(name) == in_turn.rows(name) for name in ("links", "nodes", "events"))


def test_a_machine_that_joins_is_in_the_very_next_plan():
    joined = load_scenario(configured(network__nodes=6, scheduler__power="exact"))
    without = replace(joined, samples=joined.samples * [1, 1, 1, 0, 1, 1])
    with closing(lookahead.Lookahead()) as planner:
        first = planner.plan(without, 1, Ledger.opened(6), (), schedule)
        assert first.nodes.tolist() == [0, 1, 2, 4, 5] and first.plan.participants == 5
        ledger = Ledger.opened(6)
        ledger.last_round[first.nodes] = 1  # just as the planner guessed
        second = planner.plan(joined, 2, ledger, (), schedule)
    assert second.scenario is joined and second.plan.participants == 6
