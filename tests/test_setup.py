"""A fresh machine: the interpreter, the data and the proxy."""

import subprocess
import sys
import urllib.request

import pytest
from helpers import ROOT

from relayfl.launch.flower import connect
from relayfl.launch.processes import Processes


def make_environment(tmp_path, interpreters):
    words = f"{tmp_path}/env/bin/pip", f"VENV={tmp_path}/env", f"PYTHON={interpreters}"
    return subprocess.run(["make", *words], cwd=ROOT, capture_output=True, text=True, timeout=300)


def test_make_passes_over_unsuitable_interpreters_or_says_which_to_install(tmp_path):
    result = make_environment(tmp_path, "false absent")
    assert result.returncode and "Python 3.11 to 3.14" in result.stderr
    assert make_environment(tmp_path, f"false {sys.executable}").returncode == 0
    assert (tmp_path / "env/bin/pip").exists()


@pytest.mark.parametrize("spelling", ["no_proxy", "NO_PROXY"])
def test_a_remote_superlink_and_the_users_own_hosts_bypass_the_proxy(
    spelling, tmp_path, monkeypatch
):
    monkeypatch.delenv(spelling.swapcase(), raising=False)
    monkeypatch.setenv(spelling, "intranet.example")
    with Processes(tmp_path, None) as processes:
        connect(processes, "edge.example:8000")
    for name in ("no_proxy", "NO_PROXY"):
        listed = {"no": processes.environment[name]}
        for host in ("edge.example", "intranet.example", "127.0.0.1"):
            assert urllib.request.proxy_bypass_environment(host, listed)
        assert not urllib.request.proxy_bypass_environment("other.example", listed)
