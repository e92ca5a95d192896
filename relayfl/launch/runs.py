"""Play a run from its start to its report, in simulation or on a testbed."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from pathlib import Path

from common.data.dataset import dataset_for_model
from common.data.on_nodes.membership import check_in_locally
from common.errors import InputError, RunError, log
from common.settings import Settings
from common.user_code.modules import undone_afterwards
from relayfl.launch.flower import Play
from relayfl.launch.prepare import prepare
from relayfl.launch.simulation.simulator import Simulator
from relayfl.launch.simulation.workers import check_cluster
from relayfl.launch.testbed import Remote, Testbed, check_testbed
from relayfl.report.page import write_run_report
from relayfl.terminal.advice import (
    absence_advice,
    objects_in_memory,
    relay_advice,
    resume_hint,
    warn_of_poor_links,
)
from relayfl.terminal.console import say
from relayfl.terminal.progress import RunProgress
from server.records.folder import RunFolder
from server.round.scenario import load_scenario


def start_run(
    settings: Settings,
    path: Path,
    runtime: str,
    remote: Remote | None = None,
    simulator: Simulator | None = None,
) -> RunFolder:
    """Play a new run into `path`. Without a `simulator`, a simulation gets one of its own."""
    player = _player(settings, path, runtime, remote, simulator)

    def check() -> RunFolder:
        if isinstance(player, Testbed) and settings.data.on_nodes:
            scenario = load_scenario(player.agreed(settings))
        else:
            scenario = load_scenario(settings)
        _check_runtime(scenario.settings, runtime, remote)
        return prepare(scenario, path, runtime)

    return _play(player, check)


def resume_run(
    path: Path, remote: Remote | None = None, simulator: Simulator | None = None
) -> RunFolder:
    """Play the remaining rounds of the run in `path`, on the runtime that it began on."""
    folder = RunFolder(path)
    settings, runtime = folder.settings, folder.facts["runtime"]
    with folder.locked():
        finished = folder.is_finished()
    if finished:
        say("This run has already finished.")
        _conclude(folder)
        return folder
    if keys := objects_in_memory(settings):
        raise InputError(
            f"{folder.path} cannot be resumed: its {keys[0]} existed only in the memory of the "
            "program that began it. relayfl.load still reads it"
        )

    def check() -> RunFolder:
        _check_runtime(settings, runtime, remote)
        dataset_for_model(folder.manifest)
        if folder.manifest.members and runtime == "simulation":  # on a testbed, the nodes check
            folder.amend(check_in_locally(folder.manifest))
        say(f"Going on after round {folder.last_round()}.")
        return folder

    return _play(_player(settings, folder.path, runtime, remote, simulator), check)


def _check_runtime(settings: Settings, runtime: str, remote: Remote | None) -> None:
    if runtime == "testbed":
        check_testbed(settings, remote)
    elif remote:
        raise InputError("--superlink is for testbed runs, and this one is a simulation")
    else:
        check_cluster(settings)


def _player(
    settings: Settings, path: Path, runtime: str, remote: Remote | None, simulator: Simulator | None
) -> AbstractContextManager[Play]:
    """Return the runtime, which may start up while the input is checked."""
    if runtime == "testbed":
        return Testbed(path, remote)
    return (simulator or Simulator()).job(settings)


@undone_afterwards()
def _play(player: AbstractContextManager[Play], check: Callable[[], RunFolder]) -> RunFolder:
    """Play the run whose folder `check` returns, then give advice and write the report."""
    folder = None
    try:
        with player as play:
            folder = check()
            with RunProgress(folder) as progress:
                try:
                    play(folder, progress.refresh)
                except RunError as error:
                    if not progress.finished:  # else only a round beyond the target has failed
                        raise RunError(f"{error}{resume_hint(folder)}") from None
    except KeyboardInterrupt:
        if folder:
            say(f"Stopped after round {folder.last_round()}.{resume_hint(folder)}")
        raise
    folder = RunFolder(folder.path)  # machines may have joined
    names = [row["name"] for row in folder.rows("floor")[:-1]]
    names = [name for name in names if name not in folder.settings.data.test_machines]
    nodes, links = folder.rows("nodes"), folder.rows("links")
    for advice in (*absence_advice(names, nodes), *relay_advice(nodes, links)):
        log.warning(advice)
    warn_of_poor_links(links)
    _conclude(folder)
    return folder


def _conclude(folder: RunFolder) -> None:
    """Train the baselines, if the user asked for them, and write the report."""
    is_trained = any(row["participants"] for row in folder.rows("rounds"))
    if folder.settings.report.baselines and is_trained and not folder.baselines():
        from relayfl.launch.baselines import write_baselines  # this needs torch

        write_baselines(folder)
    write_run_report(folder)
