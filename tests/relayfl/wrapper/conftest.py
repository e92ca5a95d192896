import logging

import pytest
from composing import compose_settings
from foreign import DEEP, OPTIMAL, TRUE_SIZE, Federation, initial

import relayfl
from relayfl import OverRelays


@pytest.fixture(autouse=True)
def _compose_quickly(monkeypatch):
    monkeypatch.setattr("relayfl.wrapper.app.compose_settings", compose_settings)


@pytest.fixture
def said():
    """What reaches Flower's log."""
    lines, handler = [], logging.Handler()
    handler.emit = lambda record: lines.append(record.getMessage())
    logging.getLogger("flwr").addHandler(handler)
    yield lambda: "\n".join(line for line in lines if line.startswith("relayfl: "))
    logging.getLogger("flwr").removeHandler(handler)


@pytest.fixture(scope="module")
def deep(tmp_path_factory):
    tmp_path = tmp_path_factory.mktemp("scheduler")
    (tmp_path / "deep.py").write_text(DEEP)
    function = f"scheduler.function={tmp_path}/deep.py:chains"
    return [function, "scheduler.power=exact", "report.compare=false", *TRUE_SIZE]


@pytest.fixture
def wrapped(tmp_path, monkeypatch):
    """Returns Flower's result and the run folder, without its report."""
    monkeypatch.setattr("relayfl.report.page.write_run_report", lambda folder: None)

    def run(strategy, overrides=OPTIMAL, grid=None, rounds=3, arrays=None, start=(), **options):
        out = tmp_path / f"app{len(list(tmp_path.glob('app*')))}"
        wrapper = OverRelays(strategy, [*overrides, f"out={out}"], **options)
        result = wrapper.start(grid or Federation(), arrays or initial(), rounds, **dict(start))
        return result, relayfl.load(out)

    return run
