"""What tests without training share."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np

from common.settings import Settings, changed
from server.round.scenario import load_scenario
from server.scheduling.schedule import schedule

ROOT = Path(__file__).parents[2]
COMMAND = str(Path(sys.executable).with_name("relayfl"))
NOISE_W = 10 ** (-17.4 - 3) * 100e6
REAL_RADIO = {
    "radio__efficiency": 0.4,
    "radio__transmit_circuit_w": 0.1,
    "radio__receive_circuit_w": 0.1,
}
TIGHT = {"channel__name": "dual_slope", "radio__max_power_dbm": 12, "uplink__payload_bits": 20000}


def configured(**changes):
    """Settings from keywords such as radio__max_power_dbm=12, with exact powers by default."""
    keys = {key.replace("__", "."): value for key, value in changes.items()}
    return changed(Settings(), {"scheduler.power": "exact"} | keys)


def drawn(**changes):
    settings = configured(**changes)
    return load_scenario(settings).measure(1).state, settings


def planned(**changes):
    return schedule(*drawn(**changes))


def close(actual, expected, rel=1e-9):
    """Relative only: our quantities are far below any default absolute tolerance."""
    np.testing.assert_allclose(actual, expected, rtol=rel, atol=0)


def relayfl(*words, cwd, env=None, command=COMMAND):
    return subprocess.run(
        [command, *map(str, words)],
        cwd=cwd,
        env=os.environ | (env or {}),
        capture_output=True,
        text=True,
        errors="surrogateescape",
        timeout=600,
    )
