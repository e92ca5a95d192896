"""These studies train, with one Flower run for each case and seed."""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from common.errors import InputError, RunError
from common.files import Row
from common.learning.task import Metric
from common.wording import counted
from relayfl.studies.energy import energy_against
from relayfl.studies.figures import bands, dots, finish, look, panels
from relayfl.studies.statistics import estimates, frame, geometric_mean, groups, mean
from relayfl.studies.study import Study, StudyResult
from relayfl.studies.work import plan_draws, train
from relayfl.terminal.summary import RunSummary
from server.energy.accounting import total_energy_j

_WINDOWS = 25


def nmse(values: Iterable[float], ideal: Iterable[float]) -> float:
    """Return the normalised mean squared error, over the rounds in which both have a value."""
    pairs = np.array([pair for pair in zip(values, ideal, strict=False) if np.isfinite(pair).all()])
    if not len(pairs):
        return math.nan
    return float(np.square(pairs[:, 0] - pairs[:, 1]).sum() / np.square(pairs[:, 1]).sum())


def convergence(study: Study) -> StudyResult:
    """Plot the losses, the score and the participants against the round, for each scheme."""
    trained = train(study, study.design.draws)
    task = trained[0][1].task
    score = task.headline.column
    unit = " (nats)" if task.name == "classification" and not study.settings.train.loss else ""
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
        for row in folder.rows("rounds")
    ]
    window = max(1, study.settings.rounds // _WINDOWS)
    rounds = frame(rows)
    summary = []
    for line, own in groups(rounds, "scheme", "seed"):
        line |= estimates(own, participants=mean)
        line |= mean(own[score].tail(window)).columns(f"final_{score}")
        ideal = rounds[(rounds["scheme"] == "ideal") & (rounds["seed"] == line["seed"])]
        for name in (score, "train_loss", "loss") if len(ideal) else ():
            line[f"nmse_{name}"] = nmse(own[name], ideal[name])
        summary.append(line)

    rounds["window"] = (rounds["round"] - 1) // window
    points = [
        labels | estimates(group, round=mean, **dict.fromkeys(curves, mean))
        for labels, group in groups(rounds.replace(math.inf, math.nan), "scheme", "window")
    ]
    title = f"Convergence: means over {counted(window, 'round')}, with 95% intervals"
    figure, axes = panels(4, title)
    for each, (name, label) in zip(axes, curves.items(), strict=True):
        bands(each, points, "round", name)
        finish(each, "round", label)
    return StudyResult(rows, summary, figure)


def _target(study: Study) -> float:
    if study.settings.target_accuracy is None:
        raise InputError(f"the {study.design.name} study needs target_accuracy")
    return study.settings.target_accuracy


def energy_nodes(study: Study) -> StudyResult:
    """Train once for each size with everyone taking part, then price those rounds on many floors.

    The model depends only on who takes part, so this is exact where a scheme plans everyone.
    """
    target = _target(study)
    everyone = replace(study, design=replace(study.design, schemes=["ideal"]))
    rounds = {}
    for labels, folder in train(everyone, 1):
        last, metric = folder.rows("rounds")[-1], folder.task.headline
        if not metric.reaches(last, target):
            raise RunError(f"{folder.path} did not reach target_accuracy={target}; raise rounds")
        rounds[labels[study.axis]] = last["round"]
    cases = [replace(case, rounds=rounds[case.labels[study.axis]]) for case in study.cases()]
    rows = [row | {"rounds": rounds[row[study.axis]]} for row in plan_draws(study, cases)]
    title = f"Uplink energy to a test {metric.label} of {target:g}"
    found = energy_against(study, rows, title, "nodes", "median uplink energy (J)")
    for line in found.summary:
        line["rounds"] = rounds[line[study.axis]]
    return found


def _run_rows(study: Study) -> tuple[list[Row], Metric]:
    """Train every case, and return each run's summary and the task's main metric."""
    runs = train(study, study.design.draws)
    rows = [labels | RunSummary(folder).figures for labels, folder in runs]
    return rows, runs[0][1].task.headline


def factory(study: Study) -> StudyResult:
    """Plot the energy to the target, by scheme and compression."""
    target = _target(study)
    rows, metric = _run_rows(study)
    for row in rows:
        row["reached"] = metric.reaches(row, target)
        row["total_energy_j"] = total_energy_j(row)
    summary, seeds = [], {}
    for line, own in groups(rows, "scheme", study.axis):
        reached = sum(own["reached"])
        seeds[f"{line['scheme']}\n{line[study.axis]}\n{reached}/{len(own)} reached"] = own
        line |= {"reached": reached, "rounds": mean(own["rounds"]).value}
        line |= estimates(own, transmit_energy_j=geometric_mean, total_energy_j=geometric_mean)
        summary.append(line | estimates(own, participants=mean))

    title = f"Energy to a test {metric.label} of {target:g}, by scheme and compression"
    measures = {
        "transmit_energy_j": "uplink energy (J)",
        "total_energy_j": "all energy (J)",
        "participants": "delivered updates a round (nodes)",
    }
    return StudyResult(rows, summary, dots(title, seeds, summary, measures))


def fairness(study: Study) -> StudyResult:
    """Plot what each way of weighing nodes does to the score, batteries and participation."""
    rows, metric = _run_rows(study)
    for row in rows:  # a lower limit where no battery ran empty
        row["battery_life_rounds"] = row["first_empty_round"] or row["rounds"]
    measures = {
        metric.column: f"final {metric.axis}",
        "battery_life_rounds": "first empty battery, or the run's end (round)",
        "jain_index": "Jain's index of participation",
        "participants": "participants a round (nodes)",
    }
    seeds = {labels["case"]: own for labels, own in groups(rows, "case")}
    summary = [
        {"case": case, "runs_with_empty_battery": int(own["first_empty_round"].count())}
        | estimates(own, **dict.fromkeys(measures, mean))
        for case, own in seeds.items()
    ]
    title = "Weighing nodes under a tight deadline: seeds, mean and 95% interval"
    return StudyResult(rows, summary, dots(title, seeds, summary, measures))


def selection(study: Study) -> StudyResult:
    """Plot the score against the energy so far, for each rule that selects candidates.

    A few candidates make accuracy swing, so the summary has the last quarter's mean.
    """
    trained = train(study, study.design.draws)
    metric = trained[0][1].task.headline
    rows = []
    for labels, folder in trained:
        uplink_j = total_j = 0.0
        for row in folder.rows("rounds"):
            uplink_j += row["transmit_energy_j"]
            total_j += total_energy_j(row)
            own = {name: row[name] for name in ("round", metric.column)}
            rows.append(labels | own | {"uplink_j": uplink_j, "total_j": total_j})

    figure, axes = panels(2, "Selection rules: means over the seeds, with their range")
    summary, quarter = [], max(1, study.settings.rounds // 4)
    for index, (line, runs) in enumerate(groups(rows, "scheme", study.axis)):
        rule = line[study.axis]
        label = rule if len(study.design.schemes) == 1 else f"{line['scheme']}, {rule}"
        by_seed, by_round = runs.groupby("seed"), runs.groupby("round")
        last_scores = by_seed[metric.column].agg(lambda run: mean(run.tail(quarter)).value)
        line |= mean(last_scores).columns(metric.column)
        line |= estimates(by_seed.tail(1), uplink_j=geometric_mean, total_j=geometric_mean)
        summary.append(line)
        low, middle, high = by_round[metric.column].agg(["min", "mean", "max"]).to_numpy(float).T
        for each, name in zip(axes, ("uplink_j", "total_j"), strict=True):
            x_j = [geometric_mean(seeds).value for _, seeds in by_round[name]]
            each.plot(x_j, middle, label=label, **look(index))
            each.fill_between(x_j, low, high, color=look(index)["color"], alpha=0.12, linewidth=0)
    finish(axes[0], "uplink energy so far (J)", metric.axis, xscale="log")
    finish(axes[1], "all energy so far (J)", metric.axis)
    return StudyResult(rows, summary, figure)


STUDIES = energy_nodes, factory, fairness, selection, convergence
