"""Estimate the outage: the chance that not every node fits the uplink slot, even at full power.

Most schemes relay only where that is faster. A draw in which one hop fits is then no outage for
them either, so only the direct links are drawn first, for millions of seeds at once.
"""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from common.errors import InputError
from common.files import Row
from common.settings import Radio, Settings
from common.wireless.channel.pathloss import clutter_height_m
from common.wireless.channel.propagation import fading, gains_to, link_id
from common.wireless.floor import ES, at_usual_heights, random_position_m
from common.wireless.modem import Links, modem
from common.wireless.plan import LEFT_OUT, ChannelState
from relayfl.studies.figures import band, finish, look, panels
from relayfl.studies.statistics import frame, groups, proportion
from relayfl.studies.study import Case, Study, StudyResult
from relayfl.studies.work import in_parallel
from server.round.scenario import load_scenario
from server.scheduling.optimal.hops import Hops
from server.scheduling.optimal.scheduler import most_participants, optimal
from server.scheduling.paper.algorithm2_admission import admit
from server.scheduling.paper.routings import ROUTINGS

_NEVER_SLOWER_THAN_ONE_HOP = ("paper", "fixed_threshold", "random_relays", "optimal")
_BLOCK, _BLOCKS_PER_PIECE, _MATRICES_PER_PIECE = 500, 100, 250
_FULL_RESOLUTION = 20
"""A power gets all the draws if they need at most this many times `study.matrices`."""


def outage(study: Study) -> StudyResult:
    """Plot the outage probability against the maximum power, for each scheme."""
    design, settings = study.design, study.settings
    _check(study)
    powers = dict.fromkeys(design.values)
    cases = [[c for c in study.cases() if c.labels[study.axis] == power] for power in powers]
    most = _FULL_RESOLUTION * design.matrices

    seeds = range(settings.seed, settings.seed + design.draws)
    size = _BLOCK * _BLOCKS_PER_PIECE
    radios = [group[0].settings.radio for group in cases]
    pieces: list[Callable[[], Any]] = [
        partial(_screen, settings, radios, seeds[at : at + size], most, design.matrices)
        for at in range(0, design.draws, size)
    ]
    screened = in_parallel(study, "direct-links", pieces)

    rows, pieces = [], []
    for index, group in enumerate(cases):
        events = sum(piece[index]["events"] for piece in screened)
        kept = [seed for piece in screened for seed in piece[index]["seeds"]]
        kept = kept[: most if events <= most else design.matrices]
        covered = design.draws if len(kept) == events else kept[-1] + 1 - settings.seed
        shortcut = [c for c in group if c.settings.scheduler.name in _NEVER_SLOWER_THAN_ONE_HOP]
        direct = [c for c in group if c.settings.scheduler.name == "one_hop"]
        others = [c for c in group if c not in shortcut + direct]
        rows += [c.labels | {"draws": design.draws, "events": events} for c in direct]
        first = list(seeds[: design.matrices])
        for chosen, own_seeds, draws in ((shortcut, kept, covered), (others, first, len(first))):
            rows += [c.labels | {"draws": draws, "events": 0} for c in chosen]
            for start in range(0, len(own_seeds), _MATRICES_PER_PIECE) if chosen else ():
                some = own_seeds[start : start + _MATRICES_PER_PIECE]
                pieces.append(partial(_count, chosen, some))
    counts = [found for piece in in_parallel(study, "whole-matrices", pieces) for found in piece]
    totals = frame(rows + counts).groupby(["scheme", study.axis])["events"].sum()
    for row in rows:
        row["events"] = totals.loc[row["scheme"], row[study.axis]]
        row |= proportion(row["events"], row["draws"]).columns("outage")
    return StudyResult(rows, rows, _figure(study, rows))


def _check(study: Study) -> None:
    """Raise InputError for a setting under which the short cut would be wrong."""
    settings = study.settings
    unsupported = {
        "network.layout": settings.network.layout,
        "network.walls": settings.network.walls,
        "network.candidates": settings.network.candidates,
        "channel=measured": settings.channel.name == "measured",
        "uplink.deadline_ms=auto": not settings.uplink.fixed_s,
        "uplink.relay_overhead": settings.uplink.relay_overhead,
        "csi.pilots": settings.csi.pilots,
        "csi.age_rounds": settings.csi.age_rounds,
        "uplink.fade_margin_db": settings.uplink.fade_margin_db,
        "uplink.payload_bits=model": settings.uplink.payload_bits == "model",
        "scheduler.function": settings.scheduler.function,
        "scheduler=ideal": "ideal" in study.design.schemes,
        "study.matrices=0": not study.design.matrices,
        "other study.keys": study.design.keys != ["radio.max_power_dbm"],
    }
    for key, is_used in unsupported.items():
        if is_used:
            raise InputError(f"the outage study does not take {key}")


def direct_gains(settings: Settings, seeds: range) -> np.ndarray:
    """Return the gains to the ES that `plan` would see in round 1, shaped (seeds, nodes)."""
    seed = np.array(seeds)[:, None]
    node = np.arange(settings.network.nodes)
    channel, link = settings.channel, link_id(node, ES)

    def gains(seed: np.ndarray) -> np.ndarray:
        ends_m = random_position_m(seed, np.append(node, ES), settings.network)
        ends_m = at_usual_heights(ends_m) if clutter_height_m(channel) else ends_m
        gain, los = gains_to(seed, node, ends_m[:, :ES], ES, ends_m[:, ES:], channel)
        return gain * np.abs(fading(seed, link, los, 1, channel, settings.radio.bandwidth_hz)) ** 2

    # A correlated link takes hundreds of times the memory.
    pieces = math.ceil(seed.size * node.size / 5000) if channel.shadowing_correlation_m else 1
    return np.concatenate([gains(part) for part in np.array_split(seed, min(pieces, len(seed)))])


def _screen(
    settings: Settings, radios: list[Radio], seeds: range, most: int, least: int
) -> list[Row]:
    """Return for each radio on how many of the seeds one hop fails, and the first of those."""
    failed: list[list[int]] = [[] for _ in radios]
    for start in range(0, len(seeds), _BLOCK):
        block = seeds[start : start + _BLOCK]
        links = Links(direct_gains(settings, block) / settings.radio.noise_w, np.zeros(()))
        for radio, found in zip(radios, failed, strict=True):
            uplink_s = modem(radio, int(settings.uplink.payload_bits)).fastest_s(links).sum(axis=1)
            found += np.array(block)[uplink_s > settings.uplink.fixed_s].tolist()
    return [{"events": len(f), "seeds": f if len(f) <= most else f[:least]} for f in failed]


def is_outage(state: ChannelState, settings: Settings) -> bool:
    """Return whether the scheduler must leave out a node, even at full power."""
    if settings.scheduler.max_hops != 2:  # the short cut below starts from the paper's tree
        return optimal(state, settings).participants < len(state)
    name, hop_s = settings.scheduler.name, state.hop_s(settings.radio)
    parent = ROUTINGS["paper" if name == "optimal" else name](hop_s, state, settings)
    parent = admit(hop_s, parent, state.slot_s, name != "no_aggregation")
    if name == "optimal" and (parent == LEFT_OUT).any():
        same = np.ones(len(state))
        parent = most_participants(Hops(state, settings, hop_s, same, same > 0), parent, same)
    return bool((parent == LEFT_OUT).any())


def _count(cases: list[Case], seeds: list[int]) -> list[Row]:
    """Return each case's number of outages over these seeds, with all links drawn."""
    events = Counter[int]()
    for seed in seeds:
        states: dict[object, ChannelState] = {}
        paper_fits = False
        for index, case in enumerate(cases):
            settings = replace(case.settings, seed=seed)
            scheduler = settings.scheduler
            if scheduler.name == "optimal" and paper_fits:  # it starts from the paper's tree
                continue
            surface = scheduler.name == "ris" and scheduler.ris_elements
            if surface not in states:
                states[surface] = load_scenario(settings).measure(1).state
            failed = is_outage(states[surface], settings)
            paper_fits |= scheduler.name == "paper" and not failed
            events[index] += failed
    return [case.labels | {"events": events[index]} for index, case in enumerate(cases)]


def _figure(study: Study, rows: list[Row]) -> Figure:
    figure, (axes,) = panels(1, "Outage (open triangles: no event, 95% upper limit)")
    for labels, own in groups(rows, "scheme"):
        scheme, unseen = labels["scheme"], own[own["events"] == 0]
        band(axes, own[own["events"] > 0], study.axis, "outage", scheme, **look(scheme))
        size = 5 + 2 * study.design.schemes.index(scheme)  # limits often coincide
        style = {"color": look(scheme)["color"], "fillstyle": "none", "markersize": size}
        axes.plot(list(unseen[study.axis]), list(unseen["outage_high"]), "v", **style)
    finish(axes, "maximum transmit power (dBm)", "outage probability", yscale="log")
    return figure
