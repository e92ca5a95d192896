"""A round goes through its link source and its access scheme, whichever they are."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import close, configured

from common.errors import PlanError
from common.wireless.floor import ES, Floor, numbered
from common.wireless.link_sources import TrueChannel
from common.wireless.pricing import price, price_packet
from common.wireless.site import Site
from server.energy.accounting import account_energy
from server.round.planning import plan_round
from server.round.scenario import load_scenario
from server.scheduling.allocation import allocate

RATES = ({"mbps": 10, "snr_db": 3}, {"mbps": 100, "snr_db": 20})


class TakingTurns:
    """A source of links in which the ES hears only node `round % 3`."""

    has_rates = False

    def channel(self, floor, nodes, round_, settings, among):
        gain = np.full((len(nodes), len(nodes) * among + 1), 1e-7)
        gain[:, ES] *= nodes == round_ % 3
        return TrueChannel(gain, np.sqrt(gain).astype(complex))

    def pdr(self, nodes, round_):
        return np.full((len(nodes), len(nodes) + 1), 1 / round_)


class AllAtOnce:
    def uplink_s(self, airtime_s):
        return float(airtime_s.max())


@pytest.mark.parametrize("selection", ["random", "best_channel"])
def test_plans_follow_a_source_whose_links_change_each_round(selection):
    network = {"network__selection": selection, "network__candidates": 3}
    settings = configured(scheduler__name="optimal", **network)
    scenario = load_scenario(settings, Site(Floor(numbered(3), None), TakingTurns()))
    for number in (1, 2, 3):
        round_, relay = plan_round(scenario, number), number % 3
        assert round_.plan.parent.tolist() == [ES if n == relay else relay for n in range(3)]
        assert (round_.measurement.state.delivery == 1 / number).all()


def test_the_deadline_the_clocks_and_the_duration_follow_the_access_scheme():
    settings = configured(scheduler__name="one_hop", scheduler__power="max", network__nodes=8)
    round_ = plan_round(load_scenario(settings), 1)
    plan, state = round_.plan, round_.measurement.state
    longest_s, total_s = plan.airtime_s.max(), plan.airtime_s.sum()
    assert longest_s < 0.99 * total_s

    with pytest.raises(PlanError, match="the uplink takes"):
        price(plan, replace(state, slot_s=longest_s), settings)
    shared = replace(state, slot_s=longest_s, access=AllAtOnce())
    close(price(plan, shared, settings).send_j, round_.cost.send_j)

    needed_hz = plan.taking_part * state.cycles / (state.window_s - longest_s)
    close(allocate(shared, plan.parent, settings).cpu_hz, needed_hz)

    at_once = replace(round_, measurement=replace(round_.measurement, state=shared))
    in_turn_s, at_once_s = (account_energy(r).overhead.duration_s for r in (round_, at_once))
    close(in_turn_s - at_once_s, total_s - longest_s, rel=1e-6)


@pytest.mark.parametrize("radio", [{}, {"radio__rates": RATES}])
def test_a_packet_of_the_planned_size_costs_what_the_plan_says(radio):
    settings = configured(scheduler__name="optimal", radio__receive_circuit_w=1e-3, **radio)
    round_ = plan_round(load_scenario(settings), 1)
    plan, state, cost = round_.plan, round_.measurement.state, round_.cost
    assert plan.relays
    for node in np.flatnonzero(plan.taking_part):
        parent, bits = plan.parent[node], state.payload_bits
        link = state.links(settings.radio, ([node], [parent]))
        packet = price_packet(
            state.modem(settings.radio, bits), link, plan.power_w[[node]], parent != ES
        )
        close(packet, (bits, plan.airtime_s[node], cost.send_j[node], cost.listen_j[node]))
