"""`plan`, the studies and `assess` charge a round as a run does."""

import numpy as np
import pytest
from helpers import close, configured

from relayfl.planning import plan_report
from server.energy.accounting import ENERGIES, account_energy, total_energy_j
from server.round.planning import plan_round
from server.round.scenario import load_scenario


def test_a_round_that_goes_as_planned_costs_what_plan_says(play):
    folder = play("radio=generic", "cpu=pi4", "downlink.rate_bps_hz=2", "csi.pilots=5", "rounds=1")
    (row,) = folder.rows("rounds")
    report = plan_report(folder.scenario())
    report["transmit_energy_j"] = report["energy_j"]
    assert all(row[column] == report[column] > 0 for column in ENERGIES)
    close(account_energy(plan_round(folder.scenario(), 1)).spent_j.sum(), total_energy_j(row))


@pytest.mark.parametrize("late", ["drop", "defer"])
def test_a_late_update_is_served_only_if_it_comes_later(late):
    settings = configured(
        stragglers__mean_delay_ms=1, stragglers__guard_ms=1, stragglers__late=late
    )
    round_ = plan_round(load_scenario(settings), 1)
    assert round_.plan.taking_part.all() and round_.late.any()
    assert np.array_equal(account_energy(round_).served, ~round_.late | (late == "defer"))
