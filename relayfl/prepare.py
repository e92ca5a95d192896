"""Check everything that can be checked before Flower starts, then make the run folder."""

import importlib.util
import logging
from importlib.metadata import distributions
from pathlib import Path

from common.errors import InputError
from common.learning.data import load_dataset
from relayfl.advice import empty_round_advice
from server.round import plan_round
from server.run_folder import RunFolder
from server.scenario import Scenario

MAX_ROUND_BYTES = 4_000_000_000
"""The ES holds a round's updates until the round ends, to add them in a fixed order."""

log = logging.getLogger(__name__)


def prepare(scenario: Scenario, path: Path, runtime: str) -> RunFolder:
    settings = scenario.settings
    if settings.report.tensorboard and not importlib.util.find_spec("tensorboard"):
        raise InputError("report.tensorboard=true needs the tensorboard package")
    RunFolder.check_free(path)
    data = load_dataset(settings)
    from common.learning.model import FlatModel  # last, since torch takes seconds to import

    codec = FlatModel(settings, data).codec
    candidates = settings.network.drawn
    if candidates * 4 * codec.size > MAX_ROUND_BYTES:
        raise InputError(
            f"network.candidates: {candidates} updates of {4 * codec.size / 1e6:.1f} MB are over "
            f"the limit of {MAX_ROUND_BYTES // 10**9} GB a round"
        )
    first = plan_round(scenario, 1)  # also tries out the user's scheduler
    if not first.plan.participants:
        log.warning(empty_round_advice(scenario, first.measurement.state, settings.rounds))
    versions = (found.version for found in distributions(name="relayfl"))
    facts = {
        "runtime": runtime,
        "relayfl": next(versions, "not installed"),
        "payload_bits": scenario.payload_bits,
        "update_bits": 8 * codec.encoded_bytes,
    }
    return RunFolder.create(path, scenario, facts)
