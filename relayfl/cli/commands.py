"""Carry out each command. Imports are local, so that `plan` does not pay for the others."""

import json
import sys
from argparse import Namespace
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

from common.errors import InputError
from common.files import Row, columns_of, csv_bytes, write_atomically, writing_to
from common.learning.task import TRIVIAL
from common.wording import counted
from relayfl.cli.jobs import Job, launch
from relayfl.config.compose import to_settings
from relayfl.terminal.console import say

if TYPE_CHECKING:
    from relayfl.launch.testbed import Remote

_SWEEP_COLUMNS = "participants relays transmit_energy_j compute_energy_j payload_bits update_bits"


def execute(arguments: Namespace, rest: list[str]) -> None:
    """Carry out the parsed command. `rest` are the words for Hydra."""
    match arguments.command:
        case "plan":
            launch("plan", _plan, rest)
        case "assess" | "calibrate" | "tune" | "study":
            import_module(f"relayfl.cli.{arguments.command}").main(rest)
        case "run":
            launch("run", partial(_train, "simulation", None), rest)
        case "testbed":
            launch("testbed", partial(_train, "testbed", _remote(arguments)), rest)
        case "resume":
            from relayfl.launch.runs import resume_run
            from relayfl.terminal.summary import describe
            from relayfl.tune.journal import JOURNAL_FILE

            if (arguments.folder / JOURNAL_FILE).exists():
                raise InputError(
                    f"{arguments.folder} holds a search: repeat its relayfl tune command"
                )
            print(describe(resume_run(arguments.folder, _remote(arguments))))
        case "report":
            from relayfl.report.page import report_on

            print(report_on(arguments.folders, arguments.output))
        case "predict":
            _predict(arguments.folder, arguments.file, arguments.output)
        case _:
            _testbed_role(arguments)


def _predict(folder: Path, file: Path, output: Path | None) -> None:
    from relayfl.loading import load

    if output and output.exists() and file.exists() and output.samefile(file):
        raise InputError(f"-o {output} would overwrite the recording")
    rows = load(folder).predict(file)
    content = csv_bytes(columns_of(rows), rows, header=True)
    if output is None:
        sys.stdout.buffer.write(content)
        return
    with writing_to(f"-o {output}"):
        write_atomically(output, content)
    say(f"Wrote {counted(len(rows), 'row')} to {output}")


def _plan(values: dict[str, Any], job: Job) -> Row:
    """Plan one round, show the plan, and return its row for a sweep's table."""
    from relayfl.planning import plan_report, print_plan
    from server.round.scenario import load_scenario

    settings = to_settings(values, job.given())
    scenario = load_scenario(settings)
    report = plan_report(scenario)
    if settings.draw:
        from relayfl.report.floor_picture import draw_floor

        picture = Path(settings.draw)
        draw_floor(scenario, report, job.folder / picture.name if job.in_sweep else picture)
    if job.in_sweep or settings.out:
        job.folder.mkdir(parents=True, exist_ok=True)
        write_atomically(job.folder / "plan.json", json.dumps(report).encode())
    if settings.json:
        print(json.dumps(report), flush=True)
    elif not job.in_sweep:
        print_plan(report, scenario)
    return {key: value for key, value in report.items() if key not in ("nodes", "note")}


def _train(runtime: str, remote: "Remote | None", values: dict[str, Any], job: Job) -> Row:
    """Play one run, and print its summary or return its row for a sweep's table."""
    settings = to_settings(values, job.given())
    from relayfl.launch.runs import start_run
    from relayfl.launch.simulation.simulator import shared_simulator
    from relayfl.terminal.summary import RunSummary, describe

    simulator = shared_simulator(job.parallel, stays_up=job.in_sweep)
    folder = start_run(settings, job.folder, runtime, remote, simulator)
    if not job.in_sweep:
        print(describe(folder))
        return {}
    summary = RunSummary(folder).figures
    metrics = [metric.column for metric in folder.task.metrics]
    keys = [*metrics, *_SWEEP_COLUMNS.split(), *(TRIVIAL + metric for metric in metrics)]
    for row in folder.baselines():
        baseline = {f"{row['name']}_{metric}": row[metric] for metric in metrics}
        summary |= baseline
        keys += baseline
    if summary["idle_energy_j"]:
        keys.append("idle_energy_j")
    if "scored_machines" in summary:
        keys.append("scored_machines")
    if summary["diverged"]:
        keys.append("diverged")
    return {key: summary[key] for key in keys} | {"folder": str(folder.path)}


def _remote(arguments: Namespace) -> "Remote | None":
    """Return the testbed that --superlink and --keys name, if they are given."""
    from relayfl.launch.testbed import Remote

    if bool(arguments.superlink) != bool(arguments.keys):
        raise InputError("--superlink and --keys go together")
    return Remote(arguments.superlink, arguments.keys.absolute()) if arguments.keys else None


def _testbed_role(arguments: Namespace) -> None:
    """Carry out `compose`, `keys`, `superlink` or `node`."""
    from common.data.on_nodes.reading import Source
    from relayfl.launch import docker, keys, roles
    from relayfl.launch.testbed import MAX_TESTBED_NODES

    if getattr(arguments, "nodes", None) not in (None, *range(1, MAX_TESTBED_NODES + 1)):
        raise InputError(f"--nodes {arguments.nodes}: must be from 1 to {MAX_TESTBED_NODES}")
    match arguments.command:
        case "compose":
            print(docker.compose_file(arguments.nodes, arguments.data), end="")
        case "keys":
            made = keys.make_keys(arguments.folder, arguments.nodes, arguments.host)
            say(f"{'Made new' if made else 'Kept the'} keys in {arguments.folder}.")
        case "superlink":
            roles.run_superlink(arguments.keys, arguments.listen, arguments.ready)
        case "node":
            if arguments.name is not None and arguments.data is None:
                raise InputError("--name goes with --data")
            own = None if arguments.data is None else Source.given(arguments.data, arguments.name)
            state = arguments.state or arguments.keys / "memory"
            ways = arguments.superlink, arguments.via
            roles.run_node(arguments.keys, *ways, arguments.listen, arguments.host, state, own)
