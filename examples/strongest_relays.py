"""A scheduler of your own.

relayfl plan scheduler.function=examples/strongest_relays.py:strongest_relays
"""

import numpy as np

from relayfl import ES, ChannelState, Plan, Settings, plan_tree


def strongest_relays(state: ChannelState, settings: Settings) -> Plan:
    """The fifth of the nodes that the ES hears best are relays; the rest pick their best link."""
    relays = np.argsort(state.gain[:, ES])[-max(1, len(state) // 5) :]
    choices = np.append(relays, ES)
    parent = choices[state.gain[:, choices].argmax(axis=1)]
    parent[relays] = ES
    return plan_tree(parent, state, settings)
