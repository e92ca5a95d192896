"""One hook serves the user's files and ours, in whatever order they ask for it."""

import subprocess
import sys

SCRIPT = """
import builtins, pathlib, sys
import relayfl.shadowing as shadowing

modules = shadowing.import_own("common.user_code.modules")
folder = pathlib.Path("mine").resolve()
for _ in range(2):
    modules.add_folder(folder)
    below = builtins.__import__  # a debugger's hook, say
    builtins.__import__ = lambda *args, below=below, **more: below(*args, **more)
    shadowing.import_own("server.optimizer")
import colorsys, common

print(common.WHOSE, modules.import_from(folder, "uses").WHOSE)
"""


def test_hooks_that_are_installed_again_and_again_form_no_loop(tmp_path):
    (tmp_path / "mine").mkdir()
    (tmp_path / "common.py").write_text("WHOSE = 'the script'")
    (tmp_path / "mine/common.py").write_text("WHOSE = 'the model'")
    (tmp_path / "mine/uses.py").write_text("from common import WHOSE")
    (tmp_path / "script.py").write_text(SCRIPT)
    done = subprocess.run(
        [sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True, timeout=120
    )
    assert done.stdout == "the script the model\n", done.stderr
