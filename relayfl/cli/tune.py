"""Run `relayfl tune`: search, then print the recipe and write its file and its page."""

import shlex
from typing import Annotated, Any

from hydra.core.hydra_config import HydraConfig
from pydantic import Field

from common.errors import InputError
from common.files import Row
from common.settings import changed, validated
from common.settings.quantities import Positive, checked
from relayfl.cli.jobs import Job, launch
from relayfl.config.compose import built_in, to_settings
from relayfl.launch.simulation.simulator import shared_simulator
from relayfl.terminal.console import say
from relayfl.tune.launcher import default_folder, search
from relayfl.tune.page import caveats, folders_of, write_tune_page
from relayfl.tune.recipe import as_text, overrides, write_experiment
from relayfl.tune.space import search_space
from relayfl.tune.verdict import Verdict

_ONE_MACHINE = (
    "tune plays many runs on one computer, and cannot use data that stays on separate machines. "
    "Copy a sample of each machine's data into data.folder, and use the recipe on the testbed"
)


@checked
class TuneOptions:
    """These are the options under the config key `tune`."""

    minutes: Annotated[Positive, Field(le=1e6)]
    search: dict[str, Any]


def main(words: list[str]) -> None:
    if any(word.partition("=")[0] in ("--superlink", "--keys") for word in words):
        raise InputError(_ONE_MACHINE)
    launch("tune", _tune, words)


def _tune(values: dict[str, Any], job: Job) -> Row:
    options = validated(TuneOptions, values.pop("tune"), "tune.")
    start = to_settings(values, job.given())
    if start.data.on_nodes and not (start.data.folder or start.data.function):
        raise InputError(f"data.on_nodes=true: {_ONE_MACHINE}")
    if start.data.on_nodes:
        say("tune plays all machines on this computer, with the data that is here.")
    if start.target_accuracy is None:
        raise InputError("tune needs target_accuracy: an accuracy such as 0.75, or an RMSE")
    fixed = job.given(skip=built_in("experiment"))  # our presets' keys are no choice of the user's
    space = search_space(start, fixed, options.search)
    folder = job.folder if start.out or job.in_sweep else default_folder(space)
    simulator = shared_simulator(job.parallel, stays_up=job.in_sweep)
    journal, task = search(space, options.minutes, folder, simulator)

    verdict = Verdict(journal, start, task.headline)
    recipe, findings = dict(verdict.recipe), verdict.findings()
    is_usable = verdict.chosen.energy_j is not None
    if is_usable and "rounds" not in fixed:  # those of `relayfl run` are fewer
        recipe["rounds"] = start.rounds
    if verdict.is_better:
        findings = {"Overrides": as_text(recipe)} | findings
    findings |= caveats(folders_of(verdict.chosen, folder))
    file = folder / "experiment" / "tuned.yaml"
    file.unlink(missing_ok=True)  # of this search, when it had fewer minutes
    if is_usable:
        write_experiment(file, start, recipe, HydraConfig.get().runtime.choices, job.given)
        findings["To use it"] = (
            f"relayfl run --config-dir {shlex.quote(str(folder))} +experiment=tuned"
        )
    page = write_tune_page(verdict, changed(start, recipe), findings, folder)

    result = {
        "overrides": overrides(recipe),
        "energy_j": verdict.chosen.energy_j,
        "baseline_energy_j": verdict.baseline.energy_j,
        "improved": verdict.is_better,
        **verdict.chosen.figures(),
        **{f"baseline_{key}": value for key, value in verdict.baseline.figures().items()},
        "trials": len(journal.trials),
        "verdict": verdict.headline(),
        "folder": str(folder),
    }
    lines = [f"{topic:<14} {text}" for topic, text in (findings | {"Page": page}).items()]
    job.show(start, result, verdict.headline(), *lines)
    return result | {"overrides": as_text(recipe)}
