"""Check everything that can be checked before Flower starts, then make the run folder."""

import importlib.util
from dataclasses import replace
from importlib.metadata import distributions
from pathlib import Path

from common.data.dataset import dataset_for_model
from common.data.scaling_file import scaling_rows
from common.data.shared import check_repeatable
from common.errors import InputError, log
from common.learning.task import CLASSIFICATION
from relayfl.terminal.advice import class_advice, warn_of_absences
from server.records.folder import RunFolder
from server.round.planning import plan_round
from server.round.scenario import Scenario

MAX_ROUND_BYTES = 4_000_000_000
"""The ES holds a round's updates until the round ends, to add them in a fixed order."""
_FIRST_LOOK = 200
"""This many test samples give the untrained model's loss, against which divergence shows."""


def prepare(scenario: Scenario, path: Path, runtime: str) -> RunFolder:
    """Try the data, the model and the first plan, and then create the run folder at `path`."""
    manifest, settings = scenario.manifest, scenario.settings
    if settings.report.tensorboard and not importlib.util.find_spec("tensorboard"):
        raise InputError("report.tensorboard=true needs the tensorboard package")
    RunFolder.check_free(path)
    data = dataset_for_model(manifest)
    from common.learning.models.building import build_model  # last: torch takes seconds to import

    check_repeatable(data, manifest)
    model = build_model(manifest, data)
    for shortcut in (name for name, kept in model.shortcuts.items() if not kept):
        log.info(
            "The model fails or differs with %s, so it trains without that speed-up.", shortcut
        )
    codec, target = model.codec, settings.target_accuracy
    if data.task is CLASSIFICATION and (target or 0) > 1:
        raise InputError(f"target_accuracy={target:g}: an accuracy is a fraction, at most 1")
    candidates = settings.network.drawn
    if candidates * 4 * codec.size > MAX_ROUND_BYTES:
        raise InputError(
            f"network.candidates: {candidates} updates of {4 * codec.size / 1e6:.1f} MB are over "
            f"the limit of {MAX_ROUND_BYTES // 10**9} GB a round"
        )
    if settings.report.baselines and runtime == "testbed" and manifest.members:
        raise InputError("report.baselines needs all data on one computer; use relayfl run")
    cautions = [] if manifest.validates else list(class_advice(data.balance, settings))
    for caution in cautions:
        log.warning(caution)
    first = plan_round(scenario, 1)  # also tries out the user's scheduler
    warn_of_absences(first, settings.rounds)
    versions = (found.version for found in distributions(name="relayfl"))
    facts = {
        "runtime": runtime,
        "relayfl": next(versions, "not installed"),
        "payload_bits": scenario.payload_bits,
        "update_bits": 8 * codec.encoded_bytes,
        "task": data.task.name,
        "metrics": [metric.column for metric in data.task.metrics],
        "initial_loss": model.scores(data.test[:_FIRST_LOOK], model.read())["loss"],
        "trivial_answer": data.balance.names[data.balance.commonest]
        if data.balance.names
        else None,
        "cautions": cautions,
    }
    manifest = replace(manifest, data_digest=data.digest, model_digest=model.state.digest())
    scaling = scaling_rows(data.preprocessor, settings.data) if data.preprocessor else []
    return RunFolder.create(path, replace(scenario, manifest=manifest), facts, scaling)
