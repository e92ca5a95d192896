"""Speed, memory, energy and participants of the schedulers: python benchmarks/schedulers.py"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import resource
import time
from statistics import fmean, median

from common.settings import Settings, changed
from relayfl.config.compose import compose_settings
from relayfl.terminal.console import print_table
from server.round.scenario import load_scenario
from server.scheduling.allocation import allocate
from server.scheduling.schedule import load_scheduler, schedule

DRAWS = {50: 20, 200: 10, 1000: 5}
CHANNELS = ("inf_dl", "dual_slope")
SCHEMES = (
    "optimal paper fixed_threshold two_hop no_aggregation random_relays ris_128 ris_64 one_hop "
    "one_hop_max"
)


def timed(function, *arguments):
    started_s = time.perf_counter()
    result = function(*arguments)
    return time.perf_counter() - started_s, result


def speed(nodes, channel):
    """Each ratio is the median over draws, with both sides timed on the same draw."""
    draws = []
    for seed in range(-1, DRAWS[nodes]):  # the first is a warm-up
        paper = changed(
            Settings(), {"seed": abs(seed), "network.nodes": nodes, "channel.name": channel}
        )
        exact = changed(paper, {"scheduler.power": "exact"})
        state = load_scenario(paper).measure(1).state
        load_scheduler(paper)
        paper_s, (paper_plan, _) = timed(schedule, state, paper)
        optimal_s, (plan, cost) = timed(
            schedule, state, changed(exact, {"scheduler.name": "optimal"})
        )
        any_depth = {"scheduler.name": "optimal", "scheduler.max_hops": None}
        any_depth_s, _ = timed(schedule, state, changed(exact, any_depth))
        spca_s, _ = timed(allocate, state, paper_plan.parent, paper)
        exact_s, _ = timed(allocate, state, paper_plan.parent, exact)
        draws.append(
            {
                "SPCA ms": 1e3 * spca_s,
                "exact ms": 1e3 * exact_s,
                "SPCA/exact": spca_s / exact_s,
                "paper ms": 1e3 * paper_s,
                "optimal ms": 1e3 * optimal_s,
                "paper/optimal": paper_s / optimal_s,
                "no limit ms": 1e3 * any_depth_s,
                "gap %": 100 * (cost.uplink_j / plan.energy_bound_j - 1),
                "paper serves": paper_plan.participants,
                "optimal serves": plan.participants,
            }
        )
    medians = {key: median(draw[key] for draw in draws[1:]) for key in draws[0]}
    return {"nodes": nodes, "channel": channel} | medians


def outcomes(settings, draws):
    seeded = (changed(settings, {"seed": seed}) for seed in range(draws))
    return [schedule(load_scenario(each).measure(1).state, each) for each in seeded]


def quality(scheme):
    row, settings = {"scheduler": scheme}, compose_settings([f"scheduler={scheme}"])
    if settings.scheduler.power == "spca":
        settings = changed(settings, {"scheduler.power": "exact"})
    for channel in CHANNELS:
        results = outcomes(changed(settings, {"channel.name": channel}), 200)
        row[f"{channel} served"] = fmean(plan.participants for plan, _ in results)
        row[f"{channel} median µJ"] = 1e6 * median(cost.uplink_j for _, cost in results)
    return row


def tightness(nodes, channel):
    changes = {"scheduler.name": "optimal", "network.nodes": nodes, "channel.name": channel}
    results = outcomes(changed(Settings(), changes), 200)
    gaps = [100 * (cost.uplink_j / plan.energy_bound_j - 1) for plan, cost in results]
    within = sum(gap <= 1 for gap in gaps)
    return {"nodes": nodes, "channel": channel, "of 200 within 1%": within, "worst %": max(gaps)}


if __name__ == "__main__":
    print_table([speed(nodes, channel) for nodes in DRAWS for channel in CHANNELS])
    print(f"Peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB\n")
    print_table([tightness(nodes, channel) for nodes in (50, 200) for channel in CHANNELS])
    print_table([quality(scheme) for scheme in SCHEMES.split()])
