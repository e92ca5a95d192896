"""A run from start to report, on either runtime."""

import logging
from pathlib import Path

from common.errors import InputError
from common.learning.data import load_dataset
from common.settings import Settings
from relayfl.advice import absence_advice, objects_in_memory, poor_links_advice, way_on
from relayfl.console import say
from relayfl.launch.simulation import check_cluster, simulate
from relayfl.launch.testbed import Remote, check_testbed, play_on_loopback, play_remotely
from relayfl.prepare import prepare
from relayfl.report.page import write_run_report
from server.run_folder import RunFolder
from server.scenario import load_scenario

log = logging.getLogger(__name__)


def start_run(
    settings: Settings, path: Path, runtime: str, remote: Remote | None = None, jobs: int = 1
) -> RunFolder:
    """`jobs` is the number of runs that share this machine's cores."""
    scenario = load_scenario(settings)
    _check_runtime(scenario.settings, runtime, remote)
    return _play(prepare(scenario, path, runtime), remote, jobs)


def resume_run(path: Path, remote: Remote | None = None, jobs: int = 1) -> RunFolder:
    folder = RunFolder(path)
    settings, runtime = folder.settings, folder.facts["runtime"]
    with folder.locked():
        finished = folder.is_finished()
    if finished:
        say("This run has already finished.")
        write_run_report(folder)
        return folder
    if keys := objects_in_memory(settings):
        raise InputError(
            f"{folder.path} cannot be resumed: its {keys[0]} existed only in the memory of the "
            "program that began it. relayfl.load still reads it"
        )
    _check_runtime(settings, runtime, remote)
    load_dataset(settings)
    say(f"Going on after round {folder.last_round()}.")
    return _play(folder, remote, jobs)


def _check_runtime(settings: Settings, runtime: str, remote: Remote | None) -> None:
    if runtime == "testbed":
        check_testbed(settings, remote)
    elif remote:
        raise InputError("--superlink is for testbed runs, and this one is a simulation")
    else:
        check_cluster(settings)


def _play(folder: RunFolder, remote: Remote | None, jobs: int) -> RunFolder:
    try:
        if folder.facts["runtime"] != "testbed":
            simulate(folder, jobs)
        elif remote:
            play_remotely(folder, remote)
        else:
            play_on_loopback(folder)
    except KeyboardInterrupt:
        say(f"Stopped after round {folder.last_round()}.{way_on(folder)}")
        raise
    names = [row["name"] for row in folder.table("floor")[:-1]]
    for advice in (
        *absence_advice(names, folder.table("nodes")),
        poor_links_advice(folder.table("links")),
    ):
        if advice:
            log.warning(advice)
    write_run_report(folder)
    return folder
