import gzip
import os
import re
import shutil
import sys

import numpy as np
import pytest
from hypothesis import settings

os.environ.update(
    FLWR_TELEMETRY_ENABLED="0", FLWR_DISABLE_UPDATE_CHECK="1", RAY_USAGE_STATS_ENABLED="0"
)
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")
pytest_plugins = ["runtime"]


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="count a skipped test as a failure")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Start the longest tests first, so that no worker is left alone with one at the end."""

    def rank(item):
        markers = {marker.name for marker in item.iter_markers()}
        return item.path.name != "test_every_study.py", not markers >= {"long", "flower"}

    items.sort(key=rank)


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport(item):
    return _refuse_skip((yield), item.config)


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_make_collect_report(collector):
    return _refuse_skip((yield), collector.config)


def _refuse_skip(report, config):
    """Fail a skip under --no-skips, unless it is for others' data that we may not distribute."""
    reason = str(report.longrepr)
    if report.skipped and config.getoption("no_skips") and "not part of the project" not in reason:
        report.outcome, report.longrepr = "failed", f"skipped under --no-skips: {reason}"
        vars(report).pop("wasxfail", None)
    return report


@pytest.fixture(scope="session")
def images(tmp_path_factory):
    """Small, learnable pictures in MNIST's file format: a pattern for each label, plus noise."""
    folder, rng = tmp_path_factory.mktemp("images"), np.random.default_rng(0)
    patterns = rng.integers(0, 200, (10, 12, 12))
    for prefix, count in (("train", 1500), ("t10k", 200)):
        labels = np.arange(count) % 10
        pixels = patterns[labels] + rng.integers(0, 56, (count, 12, 12))
        for name, array in (("images-idx3", pixels), ("labels-idx1", labels)):
            header = bytes([0, 0, 8, array.ndim]) + np.array(array.shape, ">u4").tobytes()
            content = gzip.compress(header + array.astype(np.uint8).tobytes())
            (folder / f"{prefix}-{name}-ubyte.gz").write_bytes(content)
    return folder


@pytest.fixture(scope="session")
def small(images):
    """Overrides for a run that trains in milliseconds. In round 1, S2 relays for S3, S4 and S5."""
    return [
        f"data.folder={images}",
        "network.nodes=6",
        "rounds=2",
        "data.min_samples=20",
        "data.max_samples=70",
        "train.epochs=1",
        "scheduler.power=exact",
    ]


@pytest.fixture
def play(small, tmp_path):
    """Play a small run in this process, with the real strategy and ClientApp."""
    from harness import play_locally, prepared

    def run(*overrides, **grid_options):
        path = tmp_path / f"run{len(list(tmp_path.glob('run*')))}"
        return play_locally(prepared(path, *small, *overrides), **grid_options)

    return run


@pytest.fixture
def fixed_tree(tmp_path):
    """Overrides for a scheduler that always plans these parents."""

    def overrides(parent, aggregate=True):
        path = tmp_path / f"tree{len(list(tmp_path.glob('tree*.py')))}.py"
        path.write_text(
            "import numpy as np\nfrom server.scheduling.allocation import allocate\n"
            f"def tree(s, t): return allocate(s, np.array({parent}), t, {aggregate})\n"
        )
        return f"scheduler.function={path}:tree", "uplink.deadline_ms=50"

    return overrides


@pytest.fixture(autouse=True)
def _logs_reach_pytest():
    """The command line takes the log for itself."""
    from common.errors import log

    log.handlers, log.propagate = [], True


@pytest.fixture(autouse=True)
def _one_torch_thread():
    """Compute as a node does. With other workers on the cores, threads wait for each other."""
    if "torch" in sys.modules:
        sys.modules["torch"].set_num_threads(1)


@pytest.fixture
def page():
    """A browser's page, on which a console error or any request but for the page is a failure."""
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not installed")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium)
        page, problems = browser.new_page(), []
        page.on("console", lambda note: note.type == "error" and problems.append(note.text))
        page.on("pageerror", lambda error: problems.append(error))
        page.on(
            "request",
            lambda r: (
                re.fullmatch(r"file:.*/(report|assess|tune)\.html", r.url) or problems.append(r.url)
            ),
        )
        yield page
        browser.close()
    assert not problems
