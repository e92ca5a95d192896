"""Compare a run's model with the trivial answer and with the baselines.

The trivial answer is always the most common class, or the mean.
"""

import math

from common.files import Row
from common.learning.task import CLASSIFICATION, TRIVIAL, Metric
from server.records.folder import RunFolder

_MIN_GAIN = 0.02
"""A model that removes less than this share of the trivial answer's error is hardly better."""
_BASELINES = {"alone": "Each alone", "central": "In one place"}


def _scores(folder: RunFolder, row: Row, prefix: str = "") -> str:
    return ", ".join(f"{each.label} {each.shown(row, prefix)}" for each in folder.task.metrics)


def _error(metric: Metric, value: float) -> float:
    return 1 - value if metric.sign > 0 else value


def has_trivial(folder: RunFolder, summary: Row) -> bool:
    """Return whether the trivial answer was scored.

    It was not in an older folder, in a wrapped app, or in a run that trained nothing.
    """
    values = [summary.get(TRIVIAL + metric.column) for metric in folder.task.metrics[:1]]
    return any(value is not None and not math.isnan(value) for value in values)


def trivial_answer(folder: RunFolder, summary: Row) -> str:
    """Say what the trivial answer is, and how it scores."""
    answer = folder.facts["trivial_answer"] if folder.task.name == CLASSIFICATION.name else None
    answer = "the mean" if answer is None else repr(answer)
    return f"always answering {answer} gives {_scores(folder, summary, TRIVIAL)}"


def shortfall(folder: RunFolder, summary: Row) -> str:
    """Return a warning, unless the model clearly beats the trivial answer in every metric."""
    weak, is_any_better = [], False
    for metric in folder.task.metrics:
        ours, trivial = (_error(metric, summary[p + metric.column]) for p in ("", TRIVIAL))
        if not ours < (1 - _MIN_GAIN) * trivial:
            weak.append(metric.label)
            is_any_better |= ours < trivial
    if not weak:
        return ""
    where = f" in {weak[0]}" if len(weak) < len(folder.task.metrics) else ""
    return (
        f"The model is {'hardly' if is_any_better else 'no'} better than the trivial answer{where}."
    )


def comparisons(folder: RunFolder, summary: Row) -> dict[str, str]:
    """Return the summary's lines on the trivial answer and the baselines, by their headings."""
    if not has_trivial(folder, summary):
        return {}
    found = {"Trivial answer": trivial_answer(folder, summary)}
    if sentence := shortfall(folder, summary):
        found["Verdict"] = sentence
    baselines = {row["name"]: row for row in folder.baselines()}
    found |= {_BASELINES[name]: _scores(folder, row) for name, row in baselines.items()}
    if "alone" in baselines:
        metric = folder.task.metrics[-1]  # macro F1 counts rare classes, and accuracy hardly does
        ours, alone = summary[metric.column], baselines["alone"][metric.column]
        outcome = "beats" if metric.sign * ours > metric.sign * alone else "does not beat"
        found["Federating"] = f"{outcome} each machine alone in {metric.label}, on this seed"
    return found
