"""Do a study's work in pieces that are kept on disk, so that it goes on after an interruption."""

import json
import time
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from common.files import Row, write_atomically
from common.settings import changed
from relayfl.launch.runs import resume_run, start_run
from relayfl.studies.study import Case, Study
from relayfl.terminal.console import say
from relayfl.terminal.parallel import side_by_side
from server.records.folder import RunFolder
from server.round.overhead import overhead
from server.round.planning import plan_round
from server.round.scenario import load_scenario

_DRAWS_PER_PIECE = 25


def in_parallel(study: Study, stage: str, pieces: list[Callable[[], Any]]) -> list[Any]:
    """Each piece's result, which must be JSON, in order."""
    folder = study.folder / "pieces"
    folder.mkdir(exist_ok=True)
    paths = [folder / f"{stage}-{number}.json" for number in range(len(pieces))]
    left = {path: piece for path, piece in zip(paths, pieces, strict=True) if not path.exists()}
    kept = [partial(_keep, piece, path) for path, piece in left.items()]
    side_by_side(stage, kept, study.workers, len(pieces) - len(left))
    return [json.loads(path.read_bytes()) for path in paths]


def _keep(piece: Callable[[], Any], path: Path) -> None:
    write_atomically(path, json.dumps(piece()).encode())


def plan_draws(
    study: Study, rounds: Mapping[Any, int] | None = None, cases: list[Case] | None = None
) -> list[Row]:
    """A row for each case and draw. All cases see the same floors and channels.

    Energies are summed, and participants averaged, over the first round, or over as many as
    `rounds` gives for the case's value.
    """
    draws = range(study.design.draws)
    pieces: list[Callable[[], Any]] = []
    for case in cases or study.cases():
        count = rounds[case.labels[study.axis]] if rounds else 1
        size = max(1, _DRAWS_PER_PIECE // count)
        pieces += [partial(_plan_piece, case, draws[at : at + size], count) for at in draws[::size]]
    return [row for rows in in_parallel(study, "plans", pieces) for row in rows]


def total_j(row: Row) -> float:
    return float(row["energy_j"] + row["compute_energy_j"] + row["overhead_energy_j"])


def _plan_piece(case: Case, draws: range, rounds: int) -> list[Row]:
    rows = []
    for draw in draws:
        scenario = load_scenario(replace(case.settings, seed=case.settings.seed + draw))
        planned = [plan_round(scenario, number + 1) for number in range(rounds)]
        network = scenario.settings.network
        besides = [overhead(scenario, r.measurement, r.plan, r.plan.taking_part) for r in planned]
        rows.append(
            case.labels
            | {
                "seed": scenario.settings.seed,
                "candidates": network.drawn,
                "participants": sum(round_.plan.participants for round_ in planned) / rounds,
                "relays": sum(round_.plan.relays for round_ in planned) / rounds,
                "energy_j": sum(round_.bill.uplink_j for round_ in planned),
                "compute_energy_j": sum(float(round_.bill.compute_j.sum()) for round_ in planned),
                "overhead_energy_j": sum(float(each.energy_j.sum()) for each in besides),
                "solver_failures": sum(bool(round_.plan.note) for round_ in planned),
            }
        )
    return rows


def train(study: Study, cases: list[Case], draws: int) -> list[tuple[Row, RunFolder]]:
    """A Flower run for each case and seed, one after the other, each on all the study's cores."""
    seeds = range(study.settings.seed, study.settings.seed + draws)
    todo = [(case, seed) for seed in seeds for case in cases]
    runs, took_s = [], list[float]()
    for number, (case, seed) in enumerate(todo):
        labels = case.labels | {"seed": seed}
        path = study.folder / "runs" / "-".join(map(str, labels.values()))
        started_s = time.monotonic()
        if not (path / "config.yaml").exists() or not RunFolder(path).is_finished():
            left_s = sum(took_s) / len(took_s) * (len(todo) - number) if took_s else None
            outlook = f", about {left_s / 60:.0f} min left" if left_s else ""
            say(f"run {number + 1}/{len(todo)}: {path.name}{outlook}")
            if (path / "config.yaml").exists():
                resume_run(path)
            else:
                settings = changed(case.settings, {"seed": seed, "runtime.workers": study.workers})
                start_run(settings, path, "simulation")
            took_s.append(time.monotonic() - started_s)
        runs.append((labels, RunFolder(path)))
    return runs
