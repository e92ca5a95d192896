"""Real trials, and the command on Flower's runtime."""

import json
import signal
import subprocess

import pytest
from composing import compose_settings
from harness import LocalGrid
from helpers import COMMAND, ROOT, cli, close

from common.settings import changed, flat
from relayfl.launch.processes import wait_until
from relayfl.tune.journal import Journal
from relayfl.tune.page import caveats
from relayfl.tune.recipe import overrides
from relayfl.tune.runner import Limits, Runner
from server.energy.accounting import total_energy_j
from server.records.folder import RunFolder

LIFE = ROOT / "tests/inputs/python/regression_rul.py"


@pytest.fixture
def runner(small, tmp_path):
    start = compose_settings([*small, "rounds=6", "target_accuracy=1"])
    return Runner(lambda function, *_: function(LocalGrid()), start, tmp_path, lambda: None)


@pytest.mark.parametrize("more", [{}, {"data.on_nodes": True}])
def test_a_run_ends_with_the_round_that_passes_its_energy(more, runner, tmp_path):
    whole = runner.play(more, 0, Limits(), tmp_path / "kept")
    each_j = list(map(total_energy_j, RunFolder(tmp_path / "kept").rows("rounds")))
    assert (whole.ending, whole.rounds) == ("rounds", 6)
    close(whole.energy_j, sum(each_j))
    ended = runner.play(more, 0, Limits(sum(each_j[:3]) * 1.01, is_patient=True))
    assert (ended.ending, ended.rounds) == ("energy", 4)
    close(ended.energy_j, sum(each_j[:4]))
    assert runner.play(more, 0, Limits(sum(each_j[:3]) * 1.01)).rounds == 2  # far from the target
    assert runner.play(more, 0, Limits(seconds=0)).ending == "clock"


@pytest.mark.parametrize(
    ("recipe", "words"),
    [
        ({"train.learning_rate": 1e30, "train.epochs": 3}, "diverged"),
        ({"cpu.memory_bytes": 1000}, "does not fit"),
    ],
)
def test_a_recipe_that_fails_costs_only_its_trial(recipe, words, runner):
    attempt = runner.play(recipe, 0, Limits())
    assert attempt.ending == "failure" and words in attempt.problem
    assert runner.play({"target_accuracy": 0.01}, 0, Limits()).reached


def test_it_says_what_the_nodes_that_sit_out_would_draw(play):
    words = "cpu.samples_per_s=1e4", "cpu.power_w=3", "cpu.idle_w=2", "network.candidates=2"
    folder = play(*words)
    idle_j = 4 * 2 * sum(row["duration_s"] for row in folder.rows("rounds"))
    assert caveats([folder])["Not counted"].startswith(f"{1e3 * idle_j:.3g} mJ more")
    assert "Not counted" not in caveats([play(*words[:-1])])


def test_overrides_give_back_their_values():
    recipe = {"model.args.kind": "a b,'c", "model.args.sizes": [1, 2], "server.learning_rate": None}
    recipe |= {"train.learning_rate": 1e-5, "model.args.word": "null"}
    start = compose_settings([])
    assert flat(compose_settings(overrides(recipe))) == flat(changed(start, recipe))


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("", "needs target_accuracy"),
        ("target_accuracy=0.7 data.on_nodes=true data.name=tables", "separate machines"),
        ("--superlink edge:8000 target_accuracy=0.7", "separate machines"),
        ("target_accuracy=0.7 tune.minutes=0", "tune.minutes=0"),
        ("target_accuracy=0.7 tune.search.model.hidden=[8]", "+tune.search.model.hidden="),
    ],
)
def test_bad_input_is_refused(words, message, tmp_path):
    result = cli("tune", *words.split(), cwd=tmp_path)
    assert result.returncode == 2 and message in result.stderr, result.stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.flower
@pytest.mark.long
def test_an_rmse_target_from_ctrl_c_to_a_run_of_the_recipe(tmp_path, page, shared_runtime):
    own = [f"data.function={LIFE}:data", f"model.function={LIFE}:model", "network.nodes=3"]
    own += ["+experiment=factory", "radio=esp32c6", "scheduler=one_hop", "target_accuracy=5"]
    own += ["train.batch_size=32", "train.steps=4", "server.optimizer=average"]
    own += ["network.candidates=3", "compression.method=int8", "compression.downlink=none"]
    words = ["tune", *own, "+tune.search.train.learning_rate=[0.05,0.2]", "out=out", "json=true"]
    out = tmp_path / "out"

    def trials():
        return Journal.read(out).trials if (out / "journal.json").exists() else []

    with subprocess.Popen([COMMAND, *words], cwd=tmp_path, stderr=subprocess.PIPE) as job:
        wait_until(lambda: trials() or job.poll() is not None, 400)
        job.send_signal(signal.SIGINT)
        assert b"goes on from here" in job.communicate(timeout=60)[1] and job.returncode == 130
    first = trials()[0]
    result = cli(*words, cwd=tmp_path)
    assert result.returncode == 0, result.stderr
    found = json.loads(result.stdout)
    assert trials()[0] == first and found["reached"] == found["runs"] >= 3
    assert found["overrides"] == ["train.learning_rate=0.2", "rounds=150"]
    assert found["energy_j"] < found["baseline_energy_j"] / 5

    page.goto((out / "tune.html").as_uri())
    page.wait_for_function("document.querySelectorAll('.plot .main-svg .trace').length >= 9")
    assert page.inner_text(".conclusion") == found["verdict"]
    assert "train.learning_rate=0.2\tover 2× the energy" in page.inner_text(".titled")

    rerun = cli("run", "--config-dir", out, "+experiment=tuned", "seed=4", "out=a", cwd=tmp_path)
    assert rerun.returncode == 0, rerun.stderr
    (checked,) = (RunFolder(path) for path in out.glob("runs/trial*-seed4"))
    again = RunFolder(tmp_path / "a")
    assert again.rows("nodes") == checked.rows("nodes")
    typed = compose_settings([*own, *found["overrides"], "seed=4", f"out={again.path}"])
    assert flat(again.settings) == flat(typed)

    other = cli(*words, "target_accuracy=4", cwd=tmp_path)
    assert other.returncode == 2 and "differs in target_accuracy" in other.stderr
