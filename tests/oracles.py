"""Independent solvers: they share no code with the schedulers."""

import itertools

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, brentq, milp, minimize
from scipy.special import lambertw


def _link_terms(state, settings, parent):
    radio = settings.radio
    senders = [node for node, to in enumerate(parent) if to != -2]
    receivers = [parent[node] for node in senders]
    snr = state.gain[senders, receivers] / radio.noise_w
    error = state.error_gain[senders, receivers] / radio.noise_w
    circuit_w = radio.transmit_circuit_w + radio.receive_circuit_w * (np.array(receivers) >= 0)
    return snr, error, circuit_w, _fastest_s(state, settings)[senders, receivers]


def _fastest_s(state, settings):
    radio = settings.radio
    sinr = radio.max_power_w * state.gain / (radio.max_power_w * state.error_gain + radio.noise_w)
    rate = np.minimum(np.log2(1 + sinr), radio.max_rate_bps_hz or np.inf)
    with np.errstate(divide="ignore"):
        return state.payload_bits / radio.bandwidth_hz / rate


def energy_by_slsqp(state, settings, parent):
    """A tree's least energy, from a general-purpose solver over airtimes."""
    snr, error, circuit_w, fastest_s = _link_terms(state, settings, parent)

    def energy_j(airtime_s):
        sinr = 2 ** (state.payload_bits / settings.radio.bandwidth_hz / airtime_s) - 1
        return (sinr / (snr - sinr * error) / settings.radio.efficiency + circuit_w) @ airtime_s

    stretch = np.full(len(snr), np.log(state.slot_s / fastest_s.sum()) / 2)
    for _ in range(3):  # rescaled each time, since energies span orders of magnitude
        scale_j = energy_j(fastest_s * np.exp(stretch))
        stretch = minimize(
            lambda x, scale_j=scale_j: energy_j(fastest_s * np.exp(x)) / scale_j,
            stretch,
            method="SLSQP",
            bounds=[(0, np.log(state.slot_s / least)) for least in fastest_s],
            constraints={"type": "ineq", "fun": lambda x: 1 - fastest_s @ np.exp(x) / state.slot_s},
            options={"ftol": 1e-13, "maxiter": 500},
        ).x
    return energy_j(fastest_s * np.exp(stretch))


def energy_by_lambert(state, settings, parent):
    """The same under perfect CSI, from the closed form and a root search on the price."""
    snr, _, circuit_w, fastest_s = _link_terms(state, settings, parent)
    packet_s = state.payload_bits / settings.radio.bandwidth_hz
    efficiency = settings.radio.efficiency

    def airtime_s(log_price):
        load = np.maximum((np.exp(log_price) + circuit_w) * efficiency * snr, 1e-9)
        rate = (1 + lambertw((load - 1) / np.e).real) / np.log(2)
        return np.maximum(packet_s / rate, fastest_s)

    log_price = -80
    if airtime_s(log_price).sum() > state.slot_s:
        log_price = brentq(lambda x: airtime_s(x).sum() - state.slot_s, -80, 80, xtol=1e-11)
    times_s = airtime_s(log_price)
    return ((2 ** (packet_s / times_s) - 1) / snr / efficiency + circuit_w) @ times_s


def brute_force(state, settings):
    """(participants, energy) under perfect CSI.

    It tries every choice of direct, child or left out. A child takes the relay it hears best.
    """
    fastest_s, fitting = _fastest_s(state, settings), {}
    for roles in itertools.product((-1, 0, -2), repeat=len(state)):
        direct = [node for node, role in enumerate(roles) if role == -1]
        if direct:
            parent = [role or max(direct, key=state.gain[n].item) for n, role in enumerate(roles)]
            times_s = [fastest_s[node, to] for node, to in enumerate(parent) if to != -2]
            if sum(times_s) <= state.slot_s:
                fitting.setdefault(len(times_s), []).append(parent)
    if not fitting:
        return 0, 0.0
    most = max(fitting)
    return most, min(energy_by_lambert(state, settings, parent) for parent in fitting[most])


def most_participants_by_milp(state, settings):
    """With HiGHS. Variables: who goes direct, then who sends to whom."""
    share, nodes = _fastest_s(state, settings) / state.slot_s, len(state)
    child, relay = np.nonzero((share[:, :-1] < share[:, -1:]) & (share[:, :-1] <= 1))
    arcs = np.arange(len(child))
    cost = np.r_[share[:, -1].clip(max=2), share[child, relay]]

    def picks(rows, columns, height, width):
        return sparse.coo_array((np.ones(len(arcs)), (rows, columns)), shape=(height, width))

    one_parent = sparse.hstack([sparse.eye(nodes), picks(child, arcs, nodes, len(arcs))])
    open_relay = sparse.hstack([-picks(arcs, relay, len(arcs), nodes), sparse.eye(len(arcs))])
    limits = [(one_parent, 1), (open_relay, 0), (cost[None], 1)]
    result = milp(
        -np.ones(len(cost)),
        constraints=[LinearConstraint(matrix, ub=top) for matrix, top in limits],
        integrality=np.ones(len(cost)),
        bounds=Bounds(0, 1),
    )
    assert result.success
    return round(-result.fun)
