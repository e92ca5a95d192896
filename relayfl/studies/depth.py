"""Study what a higher hop limit gains in energy and coverage, and what it costs."""

from collections.abc import Iterator
from importlib.resources import files

import numpy as np

from common.files import Row
from common.learning.compression import Codec
from common.randomness import generator
from common.settings import Settings
from common.wireless.plan import ES, Plan, depths
from relay.aggregation import PartialAverage
from relayfl.config.compose import compose_settings
from relayfl.studies.figures import bands, finish, panels
from relayfl.studies.statistics import estimates, groups, mean, median
from relayfl.studies.study import Case, Study, StudyResult
from relayfl.studies.work import each_draw
from server.energy.accounting import account_energy
from server.round.planning import plan_round
from server.round.scenario import Scenario

_VALUES = 4096
_MEASURES = {
    "energy_j": (median, "uplink energy for each participant (J)"),
    "participants": (mean, "participants (nodes)"),
    "delivered": (mean, "updates delivered (nodes)"),
    "rounding_error": (median, "rounding error of the average (relative)"),
}


def _cases(study: Study) -> Iterator[Case]:
    """Yield the cases. One named after a radio takes its keys, except those the user set."""
    for case in study.cases():
        name = case.labels.get("case")
        is_radio = (files("conf") / "radio" / f"{name}.yaml").is_file()
        yield case.with_preset(compose_settings([f"radio={name}"])) if is_radio else case


def rounding_error(plan: Plan, settings: Settings) -> float:
    """Return the relative error of an average of Gaussian updates that each hop re-encodes."""
    rng = generator(settings.seed, "depth study")
    codec = Codec(settings.compression, _VALUES, 0)
    updates = rng.standard_normal((len(plan.parent), _VALUES), np.float32)
    sums = {node: PartialAverage.empty(_VALUES) for node in range(ES, len(updates))}
    for node in np.argsort(-depths(plan.parent))[: plan.participants]:
        own = sums[node]
        own.add(updates[node], 1)
        sent = codec.decode(codec.encode(np.asarray(own.mean()), rng))
        sums[plan.parent[node]].add(sent, own.weight)
    exact = updates[plan.taking_part].mean(axis=0)
    return float(np.linalg.norm(sums[ES].mean() - exact) / np.linalg.norm(exact))


def _plan(case: Case, scenario: Scenario) -> list[Row]:
    round_ = plan_round(scenario, 1)
    plan, result, count = round_.plan, account_energy(round_), round_.plan.participants
    row = {
        "participants": count,
        "delivered": int(result.served.sum()),
        "depth": int(depths(plan.parent).max(initial=0)),
        "energy_j": result.energies_j["transmit_energy_j"] / count if count else None,
        "rounding_error": rounding_error(plan, scenario.settings) if count else None,
    }
    return [row]


def depth(study: Study) -> StudyResult:
    """Plot energy, participants, deliveries and rounding error against the hop limit."""
    rows = each_draw(study, "plans", _cases(study), _plan, 10)
    rows = [{"case": ""} | row | {study.axis: str(row[study.axis] or "any")} for row in rows]
    estimators = {name: estimator for name, (estimator, _) in _MEASURES.items()}
    summary = [
        labels | {"depth": mean(own["depth"]).value} | estimates(own, **estimators)
        for labels, own in groups(rows, "case", study.axis)
    ]
    figure, axes = panels(4, "Trees of more hops: medians or means, with 95% intervals")
    for each, (name, (_, label)) in zip(axes, _MEASURES.items(), strict=True):
        bands(each, summary, study.axis, name, by="case")
        finish(each, "most hops", label, yscale="log" if name == "energy_j" else "linear")
    return StudyResult(rows, summary, figure)
