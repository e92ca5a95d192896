"""Define the routings of the paper's scheme and of its baselines. Each returns a tree."""

import numpy as np

from common.arrays import Indices, Mask, Matrix
from common.randomness import generator
from common.settings import Settings
from common.wireless.plan import ES, LEFT_OUT, ChannelState
from server.scheduling.paper.algorithm1_classification import classify, route


def _above_mean(state: ChannelState) -> Mask:
    direct_gain = state.gain[:, ES]
    return (direct_gain >= min(direct_gain.mean(), direct_gain.max())) & (direct_gain > 0)


def best_threshold(hop_s: Matrix, state: ChannelState, settings: Settings) -> Indices:
    """Route by Algorithm 1, which searches for the best gain threshold."""
    return classify(hop_s, state.gain[:, ES], settings.scheduler.search)


def fixed_threshold(hop_s: Matrix, state: ChannelState, settings: Settings) -> Indices:
    """Route as Algorithm 1 does, with the mean direct gain as the threshold."""
    return route(hop_s, _above_mean(state))


def two_hop(hop_s: Matrix, state: ChannelState, settings: Settings) -> Indices:
    """Route with the mean direct gain as the threshold, and let no node below it go direct."""
    relays = _above_mean(state)
    parent = route(hop_s, relays, allow_direct=False)
    return np.where(relays | (parent != ES), parent, LEFT_OUT)


def random_relays(hop_s: Matrix, state: ChannelState, settings: Settings) -> Indices:
    """Route over random relays, of which there are as many as the mean threshold gives.

    Each other node is offered one of them at random, and takes it if that beats going direct.
    """
    rng = generator(settings.seed, "random relays", state.round)
    nodes = np.arange(len(state))
    relays = rng.choice(nodes, max(1, int(_above_mean(state).sum())), replace=False)
    offer = rng.choice(relays, len(nodes))
    faster = hop_s[nodes, offer] + hop_s[offer, ES] < hop_s[:, ES]
    faster[relays] = False
    return np.where(faster, offer, ES)


def one_hop(hop_s: Matrix, state: ChannelState, settings: Settings) -> Indices:
    """Send every node straight to the ES."""
    return np.full(len(state), ES)


ROUTINGS = {
    "paper": best_threshold,
    "no_aggregation": best_threshold,
    "fixed_threshold": fixed_threshold,
    "two_hop": two_hop,
    "random_relays": random_relays,
    "one_hop": one_hop,
    "ris": one_hop,  # the surface is part of the channel
}
