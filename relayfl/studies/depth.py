"""The hop limit against energy and coverage, and against the price of depth."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from importlib.resources import files

import numpy as np

from common.files import Row
from common.learning.average import PartialAverage
from common.learning.compression import Codec
from common.randomness import generator
from common.settings import Settings, changed, flat
from common.wireless.floor import ES
from common.wireless.plan import Plan, delivered, depths
from relayfl.config.compose import compose_settings
from relayfl.studies.figures import band, finish, look, panels
from relayfl.studies.statistics import column, grouped, mean, median
from relayfl.studies.study import Case, Outcome, Study
from relayfl.studies.work import in_parallel
from server.round.planning import plan_round
from server.round.scenario import load_scenario

_DRAWS_PER_PIECE, _VALUES = 10, 4096
_MEASURES = {
    "energy_j": (median, "uplink energy for each participant (J)"),
    "participants": (mean, "participants (nodes)"),
    "delivered": (mean, "updates delivered (nodes)"),
    "rounding_error": (median, "rounding error of the average (relative)"),
}


def _cases(study: Study) -> Iterator[Case]:
    """A case that is named after a radio takes that radio's keys, except those the user set."""
    defaults = flat(Settings())
    for case in study.cases():
        name, own, changes = case.labels.get("case"), flat(case.settings), {}
        if (files("conf") / "radio" / f"{name}.yaml").is_file():
            preset = flat(compose_settings([f"radio={name}"]))
            changes = {k: v for k, v in preset.items() if own[k] == defaults[k] != v}
        yield Case(case.labels, changed(case.settings, changes))


def rounding_error(plan: Plan, settings: Settings) -> float:
    """Of the average of independent Gaussian updates, when every hop encodes again."""
    rng, codec = generator(settings.seed, "depth study"), Codec(settings.compression, _VALUES, 0)
    updates = rng.standard_normal((len(plan.parent), _VALUES), np.float32)
    sums = {node: PartialAverage.empty(_VALUES) for node in range(ES, len(updates))}
    for node in np.argsort(-depths(plan.parent))[: plan.participants]:
        own = sums[node]
        own.add(updates[node], 1)
        sums[plan.parent[node]].add(
            codec.decode(codec.encode(np.asarray(own.mean()), rng)), own.weight
        )
    exact = updates[plan.taking_part].mean(axis=0)
    return float(np.linalg.norm(sums[ES].mean() - exact) / np.linalg.norm(exact))


def _piece(case: Case, draws: range) -> list[Row]:
    rows = []
    for draw in draws:
        settings = replace(case.settings, seed=case.settings.seed + draw)
        round_ = plan_round(load_scenario(settings), 1)
        plan, count = round_.plan, round_.plan.participants
        row = {"seed": settings.seed, "participants": count}
        row |= {"delivered": int(delivered(plan.parent, round_.lost).sum())}
        row |= {"depth": int(depths(plan.parent).max(initial=0))}
        figures = (
            (round_.bill.uplink_j / count, rounding_error(plan, settings))
            if count
            else (None, None)
        )
        rows.append(
            case.labels | row | dict(zip(("energy_j", "rounding_error"), figures, strict=True))
        )
    return rows


def depth(study: Study) -> Outcome:
    draws = range(study.design.draws)
    pieces = [
        partial(_piece, case, draws[at : at + _DRAWS_PER_PIECE])
        for case in _cases(study)
        for at in draws[::_DRAWS_PER_PIECE]
    ]
    rows = [row for piece in in_parallel(study, "plans", list(pieces)) for row in piece]
    rows = [{"case": ""} | row | {study.axis: str(row[study.axis] or "any")} for row in rows]
    summary = []
    for (case, hops), own in grouped(rows, "case", study.axis).items():
        line = {"case": case, study.axis: hops, "depth": mean(column(own, "depth")).value}
        for name, (estimate, _) in _MEASURES.items():
            line |= estimate([v for v in column(own, name) if v is not None]).columns(name)
        summary.append(line)

    figure, axes = panels(4, "Trees of more hops: medians or means, with 95% intervals")
    figure.set_figwidth(15)
    for each, (name, (_, label)) in zip(axes, _MEASURES.items(), strict=True):
        for index, ((case,), lines) in enumerate(grouped(summary, "case").items()):
            band(each, lines, study.axis, name, case, **look(index))
        finish(each, "most hops", label, yscale="log" if name == "energy_j" else "linear")
    return Outcome(rows, summary, figure)
