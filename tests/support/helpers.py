"""Settings, comparisons and the command line, as most tests need them."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
from isolation import captured, isolated

from common.settings import Settings, changed
from relayfl.cli import main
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
    """Assert that `actual` is within a relative tolerance of `expected`.

    There is no absolute tolerance, since our quantities are far below any usual one. NaN equals
    nothing. The shapes must be the same, but one number may stand for all of a non-empty array.
    """
    actual, expected = np.asarray(actual), np.asarray(expected)
    is_one_for_all = 0 in (actual.ndim, expected.ndim) and actual.size and expected.size
    if actual.shape != expected.shape and not is_one_for_all:
        raise AssertionError(f"the shape is {actual.shape}, and {expected.shape} was expected")
    np.testing.assert_allclose(actual, expected, rtol=rel, atol=0, equal_nan=False)


def cli(*words, cwd, env=None):
    """Run the command line in this process, which saves the seconds that its imports take.

    The result is like that of `relayfl`, but an exception that would end in a traceback is raised.
    """
    argv = ["relayfl", *map(str, words)]
    with captured("stdout") as stdout, captured("stderr") as stderr, isolated(argv, cwd, env or {}):
        try:
            main()
            code = 0
        except SystemExit as stop:
            code = stop.code or 0
    return subprocess.CompletedProcess(argv, code, stdout.getvalue(), stderr.getvalue())


def relayfl(*words, cwd, env=None, command=COMMAND):
    """Run the command line in a new process, to test signals, imports, limits or encodings."""
    return subprocess.run(
        [command, *map(str, words)],
        cwd=cwd,
        env=os.environ | (env or {}),
        capture_output=True,
        text=True,
        errors="surrogateescape",
        timeout=600,
    )
