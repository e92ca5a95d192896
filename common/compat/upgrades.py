"""Bring what an older release wrote up to date, in memory. No other code knows of formats."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from common.files import Row
from common.settings.quantities import checked

FORMAT_VERSION = 3


@checked
class Rules:
    """These rules hold for a new run. A run of an older format resumes without some of them."""

    converts_inputs: bool = True
    """PIL images become channels-first RGB or grey, and bytes that are no pixels stay unscaled."""
    keeps_frozen_parts: bool = True
    """What does not train is not sent, and stays in eval mode if its owner put it there."""
    screens_lone_samples: bool = True
    """A node with one sample is not scheduled if the model cannot train on that."""
    counts_every_layer: bool = True
    """FLOPs are right for grouped convolutions and for frozen attention."""
    distrusts_relays: bool = True
    """A node that keeps failing may not relay for a while."""
    reads_exports: bool = True
    """Without this rule, tables are read as in format 2, and scaled by their pooled rows."""


def upgraded_config(config: dict[str, Any]) -> dict[str, Any]:
    """Upgrade an old config.yaml to the current format.

    Formats 1 and 2 have no `origin.given`, so a key at its default counts as unset.
    """
    if config["format_version"] == 1:
        config["origin"] = dict.fromkeys(
            ("converts_inputs", "keeps_frozen_parts", "screens_lone_samples"), False
        )
        config["run"] |= {"task": "classification", "metrics": ["accuracy"]}
    if config["format_version"] == 2 and "task" in config["run"]:
        classifies = config["run"]["task"] == "classification"
        config["run"]["metrics"] = ["accuracy", "macro_f1"] if classifies else ["rmse"]
    if config["format_version"] <= 2:
        newer = ("reads_exports", "counts_every_layer", "distrusts_relays")
        config["origin"] |= dict.fromkeys(newer, False)
    config["origin"].pop("adds_up_moments", None)
    config["run"].setdefault("processors", {})
    config["run"].setdefault("batteries", bool(config.get("battery", {}).get("capacity_j")))
    return config


def upgraded_origin(origin: Mapping[str, Any]) -> dict[str, Any]:
    """Return a copy of a manifest's `origin`, in which an older ES may have named its format."""
    origin = dict(origin)
    if origin.get("format_version") == 2:
        del origin["format_version"]
        origin["reads_exports"] = False
    return origin


def upgraded_rows(table: str, rows: list[Row]) -> list[Row]:
    """Add the columns that an old table lacks. Formats 1 and 2 charged nothing for waiting."""
    if table in ("rounds", "nodes"):
        for row in rows:
            row.setdefault("idle_energy_j", 0)
    return rows


def upgraded_checkpoint(arrays: dict[str, Any]) -> dict[str, Any]:
    """Format 1 kept no losses and no scheduler's state, and format 2 no holders or strikes."""
    nodes = len(arrays["spent_j"])
    missing = {
        "loss": np.full(nodes, np.nan),
        "scheduler_state": np.zeros(0, np.uint8),
        "has_model": np.zeros(nodes, bool),
        "strikes": np.zeros(nodes, np.intp),
        "struck_round": np.zeros(nodes, np.intp),
    }
    return missing | arrays


def upgraded_draw(row: dict[str, Any]) -> dict[str, Any]:
    """Return a study's kept row of plans. One from before waiting was charged lacks that energy."""
    return row if "idle_energy_j" in row else row | {"idle_energy_j": 0}


def upgraded_study(record: dict[str, Any]) -> dict[str, Any]:
    """Upgrade a study.yaml, which has no version.

    In format 1, a transmit power of 0 meant unset.
    """
    if "min_pdr" not in record["channel"] and not record["channel"]["tx_power_dbm"]:
        record["channel"]["tx_power_dbm"] = None
    return record
