"""Store all that the ES carries from one round to the next, in checkpoint.safetensors."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import safetensors.numpy
from safetensors import SafetensorError, safe_open

from common.arrays import Weights
from common.compat.upgrades import upgraded_checkpoint
from common.errors import InputError
from common.files import write_atomically
from server.optimizer import Moments
from server.round.ledger import Ledger


@dataclass(frozen=True)
class Checkpoint:
    round: int
    weights: Weights
    moments: Moments
    ledger: Ledger


def write_checkpoint(path: Path, checkpoint: Checkpoint, csv_sizes: Mapping[str, int]) -> None:
    arrays = checkpoint.ledger.arrays() | {"weights": checkpoint.weights}
    arrays["scheduler_state"] = np.frombuffer(checkpoint.ledger.scheduler_state, np.uint8)
    arrays |= {f"moment.{name}": value for name, value in checkpoint.moments.items()}
    progress = json.dumps({"round": checkpoint.round, **csv_sizes})
    write_atomically(path, safetensors.numpy.save(arrays, {"progress": progress}))


def read_progress(path: Path) -> dict[str, int]:
    """Return the checkpoint's round, and the size that each CSV file had then."""
    if not path.exists():
        return {"round": 0}
    try:
        with safe_open(path, "numpy") as file:
            return json.loads(file.metadata()["progress"])
    except (SafetensorError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged: {error}") from None


def read_checkpoint(path: Path) -> Checkpoint:
    arrays = upgraded_checkpoint(safetensors.numpy.load(path.read_bytes()))
    moments = {k.removeprefix("moment."): v for k, v in arrays.items() if "moment." in k}
    by_node = {name: arrays[name] for name in Ledger.opened(0).arrays()}
    ledger = Ledger(**by_node, scheduler_state=arrays["scheduler_state"].tobytes())
    return Checkpoint(read_progress(path)["round"], arrays["weights"], moments, ledger)
