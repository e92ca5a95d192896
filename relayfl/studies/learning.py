"""Studies that train."""

import math
from dataclasses import replace

import numpy as np

from common.errors import InputError, RunError
from common.files import Row
from common.learning.task import Metric
from common.wording import counted
from relayfl.studies.energy import energy_against
from relayfl.studies.figures import band, dots, finish, look, panels
from relayfl.studies.statistics import Estimate, column, geometric_mean, grouped, mean
from relayfl.studies.study import Outcome, Study
from relayfl.studies.work import plan_draws, train
from relayfl.terminal.summary import summarise

_WINDOWS = 25


def nmse(values: list[float], ideal: list[float]) -> float:
    """Over the rounds in which both have a value; an empty round has no training loss."""
    pairs = np.array([pair for pair in zip(values, ideal, strict=False) if np.isfinite(pair).all()])
    if not len(pairs):
        return math.nan
    return float(np.square(pairs[:, 0] - pairs[:, 1]).sum() / np.square(pairs[:, 1]).sum())


def convergence(study: Study) -> Outcome:
    trained = train(study, list(study.cases()), study.design.draws)
    task = trained[0][1].task
    score, unit = (
        task.headline.column,
        " (nats)" * (task.name == "classification" and not study.settings.train.loss),
    )
    curves = {
        "train_loss": f"participants' training loss{unit}",
        "loss": f"test loss{unit}",
        score: task.headline.axis,
        "participants": "participants (nodes)",
    }
    kept = ("round", score, "loss", "train_loss", "participants", "transmit_energy_j")
    rows = [
        labels | {name: row[name] for name in kept}
        for labels, folder in trained
        for row in folder.table("rounds")
    ]
    runs, window = grouped(rows, "scheme", "seed"), max(1, study.settings.rounds // _WINDOWS)
    summary = []
    for (scheme, seed), own in runs.items():
        line = {"scheme": scheme, "seed": seed}
        line |= mean(column(own, "participants")).columns("participants")
        line |= mean(column(own[-window:], score)).columns(f"final_{score}")
        for name in (score, "train_loss", "loss") if ("ideal", seed) in runs else ():
            line[f"nmse_{name}"] = nmse(column(own, name), column(runs["ideal", seed], name))
        summary.append(line)

    figure, axes = panels(
        4, f"Convergence: means over {counted(window, 'round')}, with 95% intervals"
    )
    figure.set_figwidth(16)
    for each, (name, label) in zip(axes, curves.items(), strict=True):
        for (scheme,), own in grouped(rows, "scheme").items():
            band(each, _window_means(own, name, window), "round", name, scheme, **look(scheme))
        finish(each, "round", label)
    return Outcome(rows, summary, figure)


def _window_means(rows: list[Row], name: str, window: int) -> list[Row]:
    binned = (row | {"bin": (row["round"] - 1) // window} for row in rows)
    points = []
    for group in grouped(binned, "bin").values():
        estimate = mean(list(filter(math.isfinite, column(group, name))))
        points.append({"round": np.mean(column(group, "round"))} | estimate.columns(name))
    return points


def _target(study: Study) -> float:
    if study.settings.target_accuracy is None:
        raise InputError(f"the {study.design.name} study needs target_accuracy")
    return study.settings.target_accuracy


def energy_nodes(study: Study) -> Outcome:
    """Train once for each size with everyone taking part, then price those rounds on many floors.

    The model depends only on who takes part, so this is exact where a scheme serves everyone.
    """
    target = _target(study)
    everyone = replace(study, design=replace(study.design, schemes=["ideal"]))
    rounds = {}
    for labels, folder in train(study, list(everyone.cases()), 1):
        last, metric = folder.table("rounds")[-1], folder.task.headline
        if not metric.reaches(last, target):
            raise RunError(f"{folder.path} did not reach target_accuracy={target}; raise rounds")
        rounds[labels[study.axis]] = last["round"]
    rows = [row | {"rounds": rounds[row[study.axis]]} for row in plan_draws(study, rounds)]
    title = f"Uplink energy to a test {metric.label} of {target:g}"
    outcome = energy_against(study, rows, title, "nodes", "median uplink energy (J)")
    summary = [line | {"rounds": rounds[line[study.axis]]} for line in outcome.summary]
    return replace(outcome, summary=summary)


def _run_rows(study: Study) -> tuple[list[Row], Metric]:
    runs = train(study, list(study.cases()), study.design.draws)
    return [labels | summarise(folder) for labels, folder in runs], runs[0][1].task.headline


def factory(study: Study) -> Outcome:
    target = _target(study)
    rows, metric = _run_rows(study)
    for row in rows:
        row["reached"] = metric.reaches(row, target)
        row["total_energy_j"] = sum(
            row[f"{k}_energy_j"] for k in ("transmit", "compute", "overhead")
        )
    groups = {
        f"{scheme}\n{value}\n{sum(column(own, 'reached'))}/{len(own)} reached": own
        for (scheme, value), own in grouped(rows, "scheme", study.axis).items()
    }
    summary = [
        {key: own[0][key] for key in ("scheme", study.axis)}
        | {"reached": sum(column(own, "reached")), "rounds": mean(column(own, "rounds")).value}
        for own in groups.values()
    ]
    figure, axes = panels(
        3, f"Energy to a test {metric.label} of {target:g}, by scheme and compression"
    )
    measures = {
        "transmit_energy_j": "uplink energy (J)",
        "total_energy_j": "all energy (J)",
        "participants": "delivered updates a round (nodes)",
    }
    for each, (name, label) in zip(axes, measures.items(), strict=True):
        values = {group: column(own, name) for group, own in groups.items()}
        in_joules = name.endswith("_j")
        centres = [(geometric_mean if in_joules else mean)(seeds) for seeds in values.values()]
        _add(summary, name, centres)
        dots(each, values, centres)
        each.tick_params(axis="x", labelsize=6)
        finish(each, "", label, yscale="log" if in_joules else "linear")
    return Outcome(rows, summary, figure)


def fairness(study: Study) -> Outcome:
    rows, metric = _run_rows(study)
    for row in rows:  # a lower limit where no battery ran empty
        row["battery_life_rounds"] = row["first_empty_round"] or row["rounds"]
    groups = {case: own for (case,), own in grouped(rows, "case").items()}
    summary = [
        {"case": case, "runs_with_empty_battery": sum(map(bool, column(own, "first_empty_round")))}
        for case, own in groups.items()
    ]
    measures = {
        metric.column: f"final {metric.axis}",
        "battery_life_rounds": "first empty battery, or the run's end (round)",
        "jain_index": "Jain's index of participation",
        "participants": "participants a round (nodes)",
    }
    figure, axes = panels(4, "Weighing nodes under a tight deadline: seeds, mean and 95% interval")
    figure.set_figwidth(15)
    for each, (name, label) in zip(axes, measures.items(), strict=True):
        values = {case: column(own, name) for case, own in groups.items()}
        centres = [mean(seeds) for seeds in values.values()]
        _add(summary, name, centres)
        dots(each, values, centres)
        finish(each, "", label)
    return Outcome(rows, summary, figure)


def selection(study: Study) -> Outcome:
    """A few candidates make accuracy swing, so the summary has the last quarter's mean."""
    trained = train(study, list(study.cases()), study.design.draws)
    metric, rows = trained[0][1].task.headline, list[Row]()
    for labels, folder in trained:
        spent_j = np.zeros(2)
        for row in folder.table("rounds"):
            others_j = row["compute_energy_j"] + row["overhead_energy_j"]
            spent_j += row["transmit_energy_j"], row["transmit_energy_j"] + others_j
            own = {name: row[name] for name in ("round", metric.column)}
            rows.append(labels | own | {"uplink_j": spent_j[0], "total_j": spent_j[1]})
    figure, axes = panels(2, "Selection rules: means over the seeds, with their range")
    summary, quarter = [], max(1, study.settings.rounds // 4)
    for index, ((scheme, rule), own_rows) in enumerate(grouped(rows, "scheme", study.axis).items()):
        runs = list(grouped(own_rows, "seed").values())
        line = {"scheme": scheme, study.axis: rule}
        line |= mean([mean(column(run[-quarter:], metric.column)).value for run in runs]).columns(
            metric.column
        )
        label = rule if len(study.design.schemes) == 1 else f"{scheme}, {rule}"
        rounds = list(grouped(own_rows, "round").values())
        scores = [column(seeds, metric.column) for seeds in rounds]
        for each, name in zip(axes, ("uplink_j", "total_j"), strict=True):
            line |= geometric_mean([run[-1][name] for run in runs]).columns(name)
            x_j, style = (
                [geometric_mean(column(seeds, name)).value for seeds in rounds],
                look(index),
            )
            each.plot(x_j, list(map(np.mean, scores)), label=label, **style)
            low, high = list(map(min, scores)), list(map(max, scores))
            each.fill_between(x_j, low, high, color=style["color"], alpha=0.12, linewidth=0)
        summary.append(line)
    finish(axes[0], "uplink energy so far (J)", metric.axis, xscale="log")
    finish(axes[1], "all energy so far (J)", metric.axis)
    return Outcome(rows, summary, figure)


def _add(summary: list[Row], name: str, estimates: list[Estimate]) -> None:
    for line, estimate in zip(summary, estimates, strict=True):
        line |= estimate.columns(name)
