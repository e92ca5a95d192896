"""`optimal` with each radio: its distance from its bound, and its time beside Shannon's radio's.

    python benchmarks/radios.py

Updates are 440 kbit. A tight deadline is a tenth above the least time that serves as many nodes.
"""

import time
from dataclasses import replace

import numpy as np

from common.settings import changed
from relayfl.config.compose import compose_settings
from relayfl.terminal.console import print_table
from server.round.scenario import load_scenario
from server.scheduling.schedule import schedule

RADIOS = "shannon", "nr", "wifi6", "ieee802154"
WORDS = "scheduler=optimal uplink.payload_bits=440000 uplink.deadline_ms=auto round_deadline_s=auto"


def planned(settings, tight):
    state = load_scenario(settings).measure(1).state
    if tight:  # with nothing but time to pay for, `optimal` finds the quickest tree
        hurried = {"radio.transmit_circuit_w": 1e6, "radio.receive_circuit_w": 0}
        quickest, _ = schedule(state, changed(settings, hurried))
        state = replace(state, slot_s=1.1 * quickest.airtime_s.sum())
    started_s = time.process_time()
    plan, cost = schedule(state, settings)
    return cost.uplink_j / plan.energy_bound_j - 1, time.process_time() - started_s


def main():
    settings = {radio: compose_settings([f"radio={radio}", *WORDS.split()]) for radio in RADIOS}
    rows = []
    for tight in (False, True):

        def draws(nodes, count, tight=tight):
            """Shape (draws, radios, 2). The radios take turns, so that drift hits them alike."""
            changes = [{"seed": seed, "network.nodes": nodes} for seed in range(count)]
            return np.array(
                [[planned(changed(s, c), tight) for s in settings.values()] for c in changes]
            )

        gaps, times_s = draws(50, 200)[..., 0], draws(200, 20)[..., 1]
        rows += [
            {
                "deadline": "tight" if tight else "auto",
                "radio": radio,
                "of 200 within 1% at 50 nodes": int((gaps[:, index] < 0.01).sum()),
                "widest gap": f"{gaps[:, index].max():.1%}",
                "ms at 200 nodes": float(np.median(times_s[:, index]) * 1e3),
                "over Shannon's": float(np.median(times_s[:, index] / times_s[:, 0])),
            }
            for index, radio in enumerate(RADIOS)
        ]
    print_table(rows)


if __name__ == "__main__":
    main()
