"""Planning ahead must give the plans that planning in turn gives."""

import pytest
from harness import model_distance

from server.round import lookahead
from server.round.planning import plan_round


class InTurn(lookahead.Lookahead):
    plan = staticmethod(plan_round)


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
    monkeypatch.setattr("server.engine.driver.Lookahead", InTurn)
    in_turn = play(*options, meddle=failing_once)
    assert model_distance(ahead, in_turn) == 0
    assert all(ahead.rows(name) == in_turn.rows(name) for name in ("links", "nodes", "events"))
