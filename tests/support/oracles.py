"""Independent solvers: they share no code with the schedulers."""

import itertools
from dataclasses import replace
from functools import cache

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
    return snr, error, circuit_w, full_power_s(state, settings)[senders, receivers]


def full_power_s(state, settings):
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
    return energy_and_price(state, settings, parent)[0]


def energy_and_price(state, settings, parent):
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
    energy_j = ((2 ** (packet_s / times_s) - 1) / snr / efficiency + circuit_w) @ times_s
    return energy_j, np.exp(log_price)


def brute_force(state, settings):
    """(participants, energy) under perfect CSI.

    It tries every choice of direct, child or left out. A child takes the relay it hears best.
    """
    fastest_s, fitting = full_power_s(state, settings), {}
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
    share, nodes = full_power_s(state, settings) / state.slot_s, len(state)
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


def priced_links(state, settings, price_w):
    """Each link's least energy with its airtime at a price, under perfect CSI; inf for no link."""
    radio, fastest_s = settings.radio, full_power_s(state, settings)
    snr = np.where(state.gain > 0, state.gain, np.nan) / radio.noise_w
    to_relay = np.arange(len(state) + 1) < len(state)
    overhead_w = price_w + radio.transmit_circuit_w + radio.receive_circuit_w * to_relay
    load = np.maximum(overhead_w * radio.efficiency * snr, 1e-9)
    packet_s = state.payload_bits / radio.bandwidth_hz
    time_s = np.maximum(packet_s * np.log(2) / (1 + lambertw((load - 1) / np.e).real), fastest_s)
    cost = ((2 ** (packet_s / time_s) - 1) / snr / radio.efficiency + overhead_w) * time_s
    return np.nan_to_num(cost, nan=np.inf)


def tree_by_networkx(cost):
    """The minimum spanning arborescence of a table whose last column is the ES."""
    import networkx

    graph, nodes = networkx.DiGraph(), len(cost)
    child, to = np.nonzero(np.isfinite(cost) & (cost <= cost[:, -1:]))
    weight = cost[child, to] / cost.min(axis=1).mean()
    graph.add_weighted_edges_from(zip(to.tolist(), child.tolist(), weight.tolist(), strict=True))
    parent = np.full(nodes, -2)
    for above, node in networkx.minimum_spanning_arborescence(graph).edges:
        parent[node] = -1 if above == nodes else above
    return parent


def tree_by_milp(cost, hops, count=None, budget=None):
    """With HiGHS: the cheapest tree of `count` nodes, or the largest within a budget.

    A variable says that a node is at some depth and sends to some other.
    """
    nodes = len(cost)
    useful = np.isfinite(cost) & (cost <= cost[:, -1:])
    ways = [(i, j, 1) for i, j in np.argwhere(useful) if j == nodes]
    ways += [(i, j, d) for i, j in np.argwhere(useful[:, :-1]) for d in range(2, hops + 1)]
    child, to, depth = np.array(ways).T
    own = cost[child, to] / (budget or np.median(cost.min(axis=1)))
    one_parent = child == np.arange(nodes)[:, None]
    relayed = np.flatnonzero(depth > 1)[:, None]
    parent_is_there = (child == to[relayed]) & (depth == depth[relayed] - 1)
    needs = sparse.eye_array(len(ways), format="csr")[relayed[:, 0]] - sparse.csr_array(
        parent_is_there * 1.0
    )
    every = np.ones(len(ways))
    goal = LinearConstraint(own, ub=1) if budget else LinearConstraint(every, count, count)
    result = milp(
        own if count else -every,
        constraints=[LinearConstraint(one_parent, ub=1), LinearConstraint(needs, ub=0), goal],
        integrality=every,
        bounds=Bounds(0, 1),
    )
    assert result.success
    parent, used = np.full(nodes, -2), result.x > 0.5
    parent[child[used]] = np.where(to[used] == nodes, -1, to[used])
    return parent


@cache
def _trees(nodes):
    """Every tree on these nodes or some of them, and its depth."""
    found = []
    for parent in itertools.product(range(-2, nodes), repeat=nodes):
        level, left, depth = {-1}, {n for n in range(nodes) if parent[n] != -2}, 0
        while level := {node for node in left if parent[node] in level}:
            left, depth = left - level, depth + 1
        if not left:
            found.append((*parent, depth))
    return np.array(found)[:, :-1], np.array(found)[:, -1]


def fitting_trees(state, settings, hops):
    """All trees within `hops` that fit the slot."""
    trees, depth = _trees(len(state))
    times_s = full_power_s(state, settings)[np.arange(len(state)), trees.clip(-1)]
    fits = np.where(trees == -2, 0, times_s).sum(axis=1) <= state.slot_s
    return trees[fits & (depth <= (hops or len(state)))]


def brute_force_at_depth(state, settings, hops):
    """(participants, energy) under perfect CSI. Weak duality spares it most root searches."""
    trees, best_j = fitting_trees(state, settings, hops), np.inf
    count = (trees != -2).sum(axis=1).max()
    trees = trees[(trees != -2).sum(axis=1) == count]
    floor_j = np.zeros(len(trees))
    while count and floor_j.min() < best_j:
        first = floor_j.argmin()
        energy_j, price_w = energy_and_price(state, settings, trees[first])
        cost = priced_links(state, settings, price_w)[np.arange(len(state)), trees.clip(-1)]
        priced_j = np.where(trees == -2, 0, cost).sum(axis=1) - price_w * state.slot_s
        floor_j, best_j = np.maximum(floor_j, priced_j), min(best_j, energy_j)
        floor_j[first] = np.inf
    return count, best_j if count else 0.0


def least_total_by_scan(schedule, state, settings, points=8):
    """Uplink plus computation, with the uplink planned alone for ever shorter slots.

    It stops where a participant is lost, and then scans twice more around the best slot.
    """
    participants, sums_j = schedule(state, settings)[0].participants, {}
    high_s, ratio = state.slot_s, 100 ** (1 / points)
    for _ in range(3):
        for slot_s in high_s / ratio ** np.arange(points + 1):
            plan, cost = schedule(replace(state, slot_s=slot_s), settings)
            if plan.participants < participants:
                break
            sums_j[slot_s] = cost.uplink_j + cost.compute_j.sum()
        high_s = min(min(sums_j, key=sums_j.get) * ratio, state.slot_s)
        ratio **= 2 / points
    return min(sums_j.values())
