"""Do a study's work in pieces that are kept on disk, so that it goes on after an interruption."""

import json
import time
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from common.compat.upgrades import upgraded_draw
from common.errors import InputError
from common.files import Row, write_atomically
from common.settings import changed
from relayfl.launch.runs import resume_run, start_run
from relayfl.launch.simulation.simulator import shared_simulator
from relayfl.studies.statistics import frame
from relayfl.studies.study import Case, Study
from relayfl.terminal.console import say
from relayfl.terminal.parallel import run_in_parallel
from server.energy.accounting import ENERGIES, account_energy, total_energy_j
from server.records.folder import RunFolder
from server.round.planning import plan_round
from server.round.scenario import Scenario, load_scenario

Work = Callable[[Case, Scenario], list[Row]]


def in_parallel(study: Study, stage: str, pieces: list[Callable[[], Any]]) -> list[Any]:
    """Do the pieces that are not yet on disk, and return all results, which must be JSON."""
    folder = study.folder / "pieces"
    folder.mkdir(exist_ok=True)
    paths = [folder / f"{stage}-{number}.json" for number in range(len(pieces))]
    left = {path: piece for path, piece in zip(paths, pieces, strict=True) if not path.exists()}
    kept = [partial(_keep, piece, path) for path, piece in left.items()]
    run_in_parallel(stage, kept, study.workers, len(pieces) - len(left))
    return [json.loads(path.read_bytes()) for path in paths]


def _keep(piece: Callable[[], Any], path: Path) -> None:
    write_atomically(path, json.dumps(piece()).encode())


def each_draw(study: Study, stage: str, cases: Iterable[Case], work: Work, most: int) -> list[Row]:
    """Do `work` for each case and draw, so that all cases see the same floors and channels.

    A piece has at most `most` draws or rounds.
    """
    draws = range(study.design.draws)
    pieces: list[Callable[[], Any]] = []
    for case in cases:
        size = max(1, most // case.rounds)
        pieces += [partial(_piece, work, case, draws[at : at + size]) for at in draws[::size]]
    return [row for rows in in_parallel(study, stage, pieces) for row in rows]


def _piece(work: Work, case: Case, draws: range) -> list[Row]:
    rows = []
    for seed in (case.settings.seed + draw for draw in draws):
        scenario = load_scenario(replace(case.settings, seed=seed))
        if scenario.site.has_rates:
            raise InputError(
                f"{case.settings.channel.file} holds measured rates, and this study needs gains. "
                "Use relayfl plan or relayfl assess"
            )
        rows += [case.labels | {"seed": seed} | row for row in work(case, scenario)]
    return rows


def plan_draws(study: Study, cases: Iterable[Case] | None = None) -> list[Row]:
    """Return a row for each case and draw, with energies summed and counts averaged."""
    return each_draw(study, "plans", cases or study.cases(), _plan, 25)


def _plan(case: Case, scenario: Scenario) -> list[Row]:
    rounds = [plan_round(scenario, number + 1) for number in range(case.rounds)]
    spent = [account_energy(round_).energies_j for round_ in rounds]
    energies_j = {column: sum(each[column] for each in spent) for column in ENERGIES}
    row = {
        "candidates": scenario.settings.network.drawn,
        "participants": sum(round_.plan.participants for round_ in rounds) / case.rounds,
        "relays": sum(round_.plan.relays for round_ in rounds) / case.rounds,
        "energy_j": energies_j.pop("transmit_energy_j"),
        **energies_j,
        "solver_failures": sum(bool(round_.plan.note) for round_ in rounds),
    }
    return [row]


def with_total(draws: list[Row]) -> pd.DataFrame:
    """Return the rows of `plan_draws` with the further column `total_j`."""
    found = frame(list(map(upgraded_draw, draws)))
    columns = dict(found) | {"transmit_energy_j": found["energy_j"]}
    return found.assign(total_j=total_energy_j(columns))


def train(study: Study, draws: int) -> list[tuple[Row, RunFolder]]:
    """Play a run for each case and seed, in turn, on one started Flower with all the cores."""
    seeds = range(study.settings.seed, study.settings.seed + draws)
    todo = [(case, seed) for seed in seeds for case in study.cases()]
    simulator = shared_simulator(parallel_jobs=1, stays_up=True)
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
                resume_run(path, simulator=simulator)
            else:
                settings = changed(case.settings, {"seed": seed, "runtime.workers": study.workers})
                start_run(settings, path, "simulation", simulator=simulator)
            took_s.append(time.monotonic() - started_s)
        runs.append((labels, RunFolder(path)))
    return runs
