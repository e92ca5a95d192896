"""Flower's simulation runtime, started once for the tests of a module that ask for it."""

import os

import pytest


@pytest.fixture(scope="module")
def _simulator():
    """Not for the whole session: an idle runtime polls, which slows the tests that follow."""
    from relayfl.launch.simulation.simulator import Simulator

    simulator = Simulator(stays_up=True)
    yield simulator
    simulator.stop()


@pytest.fixture
def shared_runtime(_simulator, monkeypatch):
    """Play the simulations that `helpers.cli` starts on one runtime, as a sweep's jobs are."""
    from relayfl.launch import runs
    from relayfl.launch.simulation import simulator

    for module in (runs, simulator):
        monkeypatch.setattr(module, "Simulator", lambda *_: _simulator)
    simulator.shared_simulator.cache_clear()
    real_job = _simulator.job

    def job(settings):
        # Flower restarts if the environment differs. pytest changes this variable, and `cli` takes
        # back those that a library has set as it was imported.
        os.environ.update(_simulator._environment | dict(os.environ))
        os.environ.pop("PYTEST_CURRENT_TEST", None)
        return real_job(settings)

    monkeypatch.setattr(_simulator, "job", job)
    yield _simulator
    simulator.shared_simulator.cache_clear()


def assert_same(path, expected):
    """Assert that the run in `path` has the plans and the model of `expected`, and a report."""
    from harness import model_distance

    from server.records.folder import RunFolder

    folder = RunFolder(path)
    assert (folder.path / "links.csv").read_bytes() == (expected.path / "links.csv").read_bytes()
    assert model_distance(folder, expected) < 1e-5 and (folder.path / "report.html").exists()
