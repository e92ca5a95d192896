"""`optimal` at each hop limit: its time, and how it compares with other solvers.

python benchmarks/depth.py [limits] [milp] [networkx] [total]
"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import sys
import time
from pathlib import Path

import numpy as np

from common.settings import changed
from common.wireless.plan import depths
from relayfl.config.compose import compose_settings
from relayfl.terminal.console import print_table
from server.round.scenario import load_scenario
from server.scheduling.schedule import schedule

sys.path.insert(0, str(Path(__file__).parents[1] / "tests/support"))
import oracles

WORLDS = "channel=inf_dl", "channel=dual_slope", "radio=generic"


def draws(words, nodes, hops, count):
    base = compose_settings(["scheduler=optimal", f"network.nodes={nodes}", *words.split()])
    for seed in range(count):
        settings = changed(base, {"seed": seed, "scheduler.max_hops": hops})
        yield load_scenario(settings).measure(1).state, settings


def limits():
    for nodes, count in ((20, 20), (50, 20), (200, 3)):
        for hops in (2, 3, 4, 8, None):
            rows = []
            for state, settings in draws("", nodes, hops, count):
                started_s = time.process_time()
                plan, energy = schedule(state, settings)
                took_s, gap = time.process_time() - started_s, energy.uplink_j / plan.energy_bound_j
                rows.append((1e3 * took_s, 100 * (gap - 1), depths(plan.parent).max()))
            names = "CPU ms", "gap %", "depth"
            medians = dict(zip(names, np.median(rows, axis=0).tolist(), strict=True))
            yield (
                {"nodes": nodes, "hops": hops} | medians | {"worst gap %": max(r[1] for r in rows)}
            )


def above(solver, nodes, hops, count):
    """The other solver finds the cheapest tree at the price of `optimal`'s, which gives a bound."""
    excess = []
    for words in WORLDS:
        for state, settings in draws(words, nodes, hops, count):
            plan, energy = schedule(state, settings)
            price_w = oracles.energy_and_price(state, settings, plan.parent)[1]
            cost = oracles.priced_links(state, settings, price_w)
            least_j = cost[np.arange(nodes), solver(cost)].sum() - price_w * state.slot_s
            assert plan.participants == nodes
            excess.append(energy.uplink_j / least_j - 1)
    return {"nodes": nodes, "hops": hops} | summary(excess)


def summary(excess):
    return {"draws": len(excess), "most above, %": float(100 * max(excess))}


def milp():
    for hops in (3, 4):
        yield above(lambda cost, hops=hops: oracles.tree_by_milp(cost, hops, 20), 20, hops, 20)


def networkx():
    for nodes, count in ((50, 5), (200, 1)):
        yield above(oracles.tree_by_networkx, nodes, None, count)


def total():
    for hops in (2, 3, None):
        excess, savings_j = [], []
        for state, settings in draws("", 50, hops, 5):
            usual = schedule(state, settings)[1]
            energy = schedule(state, changed(settings, {"scheduler.objective": "total"}))[1]
            sum_j = energy.uplink_j + energy.compute_j.sum()
            excess.append(sum_j / oracles.least_total_by_scan(schedule, state, settings) - 1)
            savings_j.append(usual.uplink_j + usual.compute_j.sum() - sum_j)
        yield {"hops": hops, "saved µJ": float(1e6 * np.median(savings_j))} | summary(excess)


if __name__ == "__main__":
    for part in (limits, milp, networkx, total):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            print_table(list(part()))
