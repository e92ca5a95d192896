"""Check that this checkout gives the plans, models and tables of another, bit for bit.

python benchmarks/same_results.py OTHER_CHECKOUT [CASES] [--keep FOLDER]

Each case runs in both checkouts, through the command line and the names in `relayfl.__all__` alone.
Then every table, plan and model that it wrote is compared, but for the columns in WALL_CLOCK. With
--keep, the outputs stay in FOLDER, and a case runs again only where the checkout, the case or
the installed packages have changed. The exit code is 1 if anything differs.
"""

import argparse
import csv
import hashlib
import json
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from importlib.metadata import distributions
from itertools import zip_longest
from pathlib import Path

import numpy as np
import torch

HERE = Path(__file__).resolve().parents[1]
SCRIPTS = HERE / "benchmarks/same_results_scripts.py"
PACKAGES = "common", "server", "client", "relay", "conf", "relayfl"
WALL_CLOCK = {"wall_s", "solve_s"}
TIMEOUT_S = 1800


def rows(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def most_hops(run):
    """Return the most hops that a delivered update took to the ES in a run."""
    parents = defaultdict(dict)
    for link in rows(run / "links.csv"):
        if link["delivered"] == "1":
            parents[link["round"]][link["node"]] = link["parent"]

    def hops(node, parent):
        return 1 + hops(parent[node], parent) if node in parent else 0

    return max((hops(node, each) for each in parents.values() for node in each), default=0)


def is_relayed(folder):
    return most_hops(folder / "run") >= 2


def is_deep_and_lossy(folder):
    rounds = rows(folder / "run/rounds.csv")
    has_losses = all(any(int(row[column]) for row in rounds) for column in ("late", "lost"))
    return has_losses and most_hops(folder / "run") >= 3


def is_planned_with_relays(folder):
    return any(int(row["relays"]) for row in rows(folder / "plans/sweep.csv"))


@dataclass(frozen=True)
class Case:
    """Commands to run in an empty folder, and what shows that they did the intended work."""

    commands: list[str]
    files: list[str]
    """The outputs that must exist and hold something. All others are compared too."""
    check: Callable[[Path], bool] = is_relayed


TABLES = [f"run/{name}.csv" for name in ("rounds", "links", "nodes", "floor")]
RUN = [*TABLES, "run/model.pt"]
WRAPPER_FILES = [*TABLES, *(f"{run}/model.npz" for run in ("run", "median", "int4", "topk"))]
SCHEDULERS = "paper,optimal,one_hop,one_hop_max,two_hop,fixed_threshold,random_relays,ris,ideal"
LIGHT = "data.min_samples=40 data.max_samples=80 train.epochs=1"
SENSORS = "relayfl run +experiment=sensors data.folder=exports data.target=fault rounds=5 out=run"
PREDICT = "relayfl predict run exports/pump_2.csv -o predictions.csv"
CASES = {
    "plans": Case(
        [
            f"relayfl plan -m scheduler={SCHEDULERS},no_aggregation seed=0,1 out=plans",
            "relayfl plan -m +experiment=factory scheduler=paper,optimal out=factory"
            " radio=generic,esp32c6,nrf52840",
            "script arrays",
        ],
        ["plans/19/plan.json", "factory/5/plan.json", "plan.json"],
        is_planned_with_relays,
    ),
    "default": Case(["relayfl run rounds=2 out=run"], RUN),
    "factory": Case([f"relayfl run +experiment=factory {LIGHT} rounds=3 out=run"], RUN),
    "sensors": Case(
        ["script exports", f"{SENSORS} report.baselines=true", PREDICT],
        [*RUN, "run/scaling.csv", "run/baselines.csv", "predictions.csv"],
    ),
    "sensors_on_nodes": Case(
        ["script exports", f"{SENSORS} data.on_nodes=true", PREDICT],
        [*RUN, "run/scaling.csv", "run/scores.csv", "predictions.csv"],
    ),
    "deep": Case(
        [
            f"relayfl run +experiment=factory {LIGHT} scheduler=optimal scheduler.max_hops=null"
            " network.nodes=14 network.candidates=12 network.length_m=300 network.width_m=30"
            " compression.downlink=int8 stragglers.guard_ms=60 uplink.fade_margin_db=0"
            " server.optimizer=momentum rounds=6 out=run"
        ],
        RUN,
        is_deep_and_lossy,
    ),
    "testbed": Case(
        [
            f"relayfl testbed {LIGHT} network.nodes=4 compression.method=int8 rounds=2"
            " runtime.child_timeout_s=100 runtime.reply_timeout_s=300 out=run"
        ],
        RUN,
    ),
    "wrapper": Case(["script messages"], WRAPPER_FILES, is_deep_and_lossy),
    "legacy_wrapper": Case(["script legacy"], WRAPPER_FILES, is_deep_and_lossy),
}


def fingerprint(checkout, case):
    """Return a digest of all that decides a case's outputs."""
    installed = sorted(f"{each.name}=={each.version}" for each in distributions())
    digest = hashlib.sha256(repr((case.commands, installed)).encode() + SCRIPTS.read_bytes())
    for package in PACKAGES:
        for path in sorted((checkout / package).rglob("*")):
            if path.suffix in (".py", ".yaml"):
                digest.update(bytes(path.relative_to(checkout)) + path.read_bytes())
    return digest.hexdigest()


def run_python(checkout, words, folder):
    """Run Python in `folder` on the code of `checkout`, and return what it printed."""
    done = subprocess.run(
        [sys.executable, "-P", *words],
        cwd=folder,
        env=os.environ | {"PYTHONPATH": str(checkout), "OPENBLAS_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
        timeout=TIMEOUT_S,
    )
    if done.returncode:
        command = " ".join(map(str, words))
        raise RuntimeError(f"in {checkout}, `python {command}` failed:\n{done.stderr[-3000:]}")
    return done.stdout


def check_imports(checkout, folder):
    """Raise if an installed relayfl would run in place of `checkout`, and so equal itself."""
    code = f"from importlib.util import find_spec\nfor x in {PACKAGES}: print(find_spec(x).origin)"
    for origin in run_python(checkout, ["-c", code], folder).splitlines():
        if Path(origin).parents[1] != checkout:
            raise RuntimeError(f"Python imports {origin}, which is not of {checkout}")


def produce(checkout, case, folder):
    """Run a case in `folder`, unless that already holds its outputs from the same code."""
    stamp, wanted = folder / "fingerprint", fingerprint(checkout, case)
    if stamp.exists() and stamp.read_text() == wanted:
        return
    if folder.exists():
        shutil.rmtree(folder)
    folder.mkdir(parents=True)
    programs = {"relayfl": ["-m", "relayfl"], "script": [SCRIPTS]}
    check_imports(checkout, folder)
    for command in case.commands:
        program, *words = shlex.split(command)
        run_python(checkout, [*programs[program], *words], folder)
    stamp.write_text(wanted)


def leaves(value, place=""):
    """Yield the values in nested lists and dicts as (place, text) pairs."""
    if isinstance(value, dict | list):
        for key, inner in value.items() if isinstance(value, dict) else enumerate(value):
            if key not in WALL_CLOCK:
                yield from leaves(inner, f"{place}/{key}")
    else:
        yield place, repr(value)


def describe(array):
    return f"{array.dtype}{array.shape} {hashlib.sha256(array.tobytes()).hexdigest()}"


def read_state_dict(path):
    return {key: describe(x.numpy()) for key, x in torch.load(path, weights_only=True).items()}


READERS = {
    ".csv": rows,
    ".json": lambda path: json.loads(path.read_text()),
    ".npz": lambda path: {key: describe(array) for key, array in np.load(path).items()},
    ".pt": read_state_dict,
}


def outputs(folder):
    """Return the values in each table, plan and model below `folder`, by the file's name."""
    paths = [path for path in folder.rglob("*") if path.suffix in READERS]
    return {
        str(path.relative_to(folder)): list(leaves(READERS[path.suffix](path)))
        for path in paths
        if path.name != "job.json" and path.parent.name != "exports"  # a sweep's notes; inputs
    }


def compare(case, other_folder, this_folder):
    """Return what is wrong, with the first difference in each file, and how much was compared."""
    other, this = outputs(other_folder), outputs(this_folder)
    problems = [f"{name} is missing or empty" for name in case.files if not this.get(name)]
    if not problems and not case.check(this_folder):
        problems.append(f"the case no longer tests what it should: {case.check.__name__} fails")
    problems += [f"only one checkout wrote {name}" for name in sorted(other.keys() ^ this.keys())]
    for name in sorted(other.keys() & this.keys()):
        if unequal := [pair for pair in zip_longest(other[name], this[name]) if pair[0] != pair[1]]:
            was, now = unequal[0]
            problems.append(f"{name}: {len(unequal)} values differ; first {was}, here {now}")
    return problems, f"{sum(map(len, this.values()))} values in {len(this)} files"


def folder_name(checkout):
    """Return a name for a checkout's outputs, so that several checkouts can share --keep."""
    return f"{checkout.name}-{hashlib.sha256(bytes(checkout)).hexdigest()[:6]}"


def run_cases(other, names, home):
    """Print a verdict on each case, and return whether all are equal."""
    are_equal = True
    for name in names:
        case = CASES[name]
        folders = [home / folder_name(checkout) / name for checkout in (other, HERE)]
        try:
            for checkout, folder in zip((other, HERE), folders, strict=True):
                produce(checkout, case, folder)
        except (RuntimeError, subprocess.TimeoutExpired) as error:
            problems, size = [str(error)], "nothing"
        else:
            problems, size = compare(case, *folders)
        verdict = f"{name}: {'FAILED' if problems else 'equal'}, {size} compared"
        print(verdict, *problems, sep="\n  ", flush=True)
        are_equal &= not problems
    return are_equal


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("other", type=Path, metavar="OTHER_CHECKOUT")
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"of {', '.join(CASES)}")
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="where the outputs stay")
    arguments = parser.parse_intermixed_args()
    other = arguments.other.resolve()
    if other == HERE or not all((other / name / "__init__.py").exists() for name in PACKAGES):
        parser.error(f"{other} is not another checkout of relayfl")
    if unknown := set(arguments.cases) - CASES.keys():
        parser.error(f"no such case: {', '.join(sorted(unknown))}")
    with tempfile.TemporaryDirectory() as scratch:
        home = (arguments.keep or Path(scratch)).resolve()
        sys.exit(0 if run_cases(other, arguments.cases or list(CASES), home) else 1)


if __name__ == "__main__":
    main()
