"""The helpers on which other tests rely can fail, and leave nothing behind."""

import logging
import os
import shlex
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, cli, close, relayfl
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig

from common.errors import log


@pytest.mark.parametrize(
    ("actual", "expected"),
    [
        (np.nan, np.nan),
        ([1, np.nan], [1, np.nan]),
        ([], 1),
        (1, []),
        ([], [1]),
        ([1, 1], [1]),
        ([[1, 2], [1, 2]], [1, 2]),
        (np.ones((2, 0)), 1),
        (1e-30, 2e-30),
        (1e-300, 0),
        ([1, 2], 1),
    ],
)
def test_close_refuses(actual, expected):
    with pytest.raises(AssertionError):
        close(actual, expected)


@pytest.mark.parametrize(
    ("actual", "expected"),
    [(1 + 1e-10, 1), ([2, 2], 2), (2, [2, 2]), ([], []), ([0, np.inf], (0, np.inf))],
)
def test_close_accepts(actual, expected):
    close(actual, expected)


@pytest.mark.parametrize(
    ("words", "code"), [("plan network.nodes=4 --cfg job", 0), ("plan nodes=4", 2)]
)
def test_the_command_line_answers_in_this_process_as_in_a_new_one(words, code, tmp_path):
    here, new = (call(*words.split(), cwd=tmp_path) for call in (cli, relayfl))
    assert here.returncode == new.returncode == code
    assert (here.stdout, here.stderr) == (new.stdout, new.stderr) != ("", "")


def process_state():
    return (
        (Path.cwd(), dict(os.environ), sys.argv[:], sys.path[:], sys.stdout, sys.stderr),
        [(each.handlers[:], each.level, each.disabled) for each in (log, logging.root)],
        (GlobalHydra.instance().is_initialized(), HydraConfig.initialized()),
        signal.getsignal(signal.SIGTERM),
    )


@pytest.mark.parametrize("sweep", [(), ("-m", "hydra/launcher=joblib", "hydra.launcher.n_jobs=2")])
def test_one_call_of_the_command_line_leaves_nothing_to_the_next(sweep, tmp_path):
    before = process_state()
    for name in ("first", "second"):
        (folder := tmp_path / name).mkdir()
        (folder / "neighbour.py").write_text(f"NAME = {name!r}\n")
        (folder / "own.py").write_text(
            "import os, neighbour, relayfl\n"
            "def direct(state, settings):\n"
            "    print(neighbour.NAME, os.environ['WORD'], flush=True)\n"
            "    return relayfl.plan_tree([relayfl.ES] * 2, state, settings)\n"
        )
        words = "plan", *sweep, "network.nodes=2", "scheduler.function=own.py:direct"
        result = cli(*words, cwd=folder, env={"WORD": name.upper()})
        assert result.returncode == 0, result.stderr
        assert f"{name} {name.upper()}" in result.stdout
        assert process_state() == before


def test_ci_fails_each_kind_of_skip_but_that_for_absent_measurements(tmp_path):
    shutil.copy(ROOT / "tests/conftest.py", tmp_path)
    (tmp_path / "test_module.py").write_text("import pytest\npytest.importorskip('absent')\n")
    (tmp_path / "test_functions.py").write_text(
        "import pytest\n"
        "@pytest.mark.skipif(True, reason='marked')\n"
        "def test_marked(): pass\n"
        "def test_called(): pytest.skip('called')\n"
        "def test_given_up(): pytest.xfail('given up')\n"
        "def test_data(): pytest.skip('these surveys are not part of the project')\n"
    )
    command = [sys.executable, "-m", "pytest", "--no-skips", "--continue-on-collection-errors"]
    command += ["-o", f"pythonpath={shlex.quote(str(ROOT / 'tests/support'))}"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)
    assert result.returncode == 1 and "2 failed, 1 skipped, 2 errors" in result.stdout
