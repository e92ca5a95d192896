import errno
import shutil
from dataclasses import replace

import pytest
import yaml
from harness import model_distance, play_locally, prepared
from helpers import ROOT, close

from common.data.dataset import load_dataset
from common.errors import InputError
from common.files import parse_csv
from relayfl.report.page import report_on
from server.records import folder as run_folder
from server.records.folder import RunFolder

# Every kind of state that a checkpoint has to hold.
STATEFUL = (
    "rounds=5 compression.method=topk server.optimizer=adam battery.capacity_j=1e-6 "
    "scheduler=optimal scheduler.battery_weight=1 scheduler.age_weight=1 channel.correlation=0.5 "
    "stragglers.mean_delay_ms=10 stragglers.guard_ms=10 stragglers.late=defer"
)


def untimed(folder):
    return [row | {"wall_s": 0} for row in folder.rows("rounds")]


@pytest.mark.parametrize(("file", "round_"), [("model.pt", 1), ("checkpoint.safetensors", 3)])
def test_a_full_disk_loses_and_doubles_nothing(file, round_, play, small, tmp_path, monkeypatch):
    folder = prepared(tmp_path / "broken", *small, *STATEFUL.split())
    real, writes = run_folder.write_atomically, []

    def filling_up(path, content):
        writes.append(path.name)
        if writes.count(file) >= round_:
            with (folder.path / "links.csv").open("a") as links:
                links.write("9,S0,E")  # half a row
            raise OSError(errno.ENOSPC, "No space left on device")
        real(path, content)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(run_folder, "write_atomically", filling_up)
        patch.setattr("server.records.checkpoint.write_atomically", filling_up)
        play_locally(folder)
    assert len(folder.rows("rounds")) == round_ - 1

    resumed = play_locally(RunFolder(folder.path.rename(tmp_path / "moved")))
    unbroken = play(*STATEFUL.split())
    assert model_distance(resumed, unbroken) == 0 and untimed(resumed) == untimed(unbroken)
    for table in ("links.csv", "nodes.csv"):
        assert (resumed.path / table).read_bytes() == (unbroken.path / table).read_bytes()


def test_a_folder_of_format_1_opens_and_goes_on(tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT)  # it names the example model by a relative path
    folder = RunFolder(shutil.copytree(ROOT / "tests/run_format_1", tmp_path / "run"))
    before = folder.rows("rounds")
    assert folder.config["format_version"] == 1 and len(before) == 2
    assert "Not finished" in report_on([folder.path], None).read_text()
    after = play_locally(folder).rows("rounds")
    assert after[:2] == before and [row["round"] for row in after] == [1, 2, 3]
    assert after[2]["loss"] < before[1]["loss"]


@pytest.mark.parametrize("name", ["run_format_1_frozen", "run_format_2", "run_format_3"])
def test_a_folder_resumes_under_the_rules_that_it_began_with(name, tmp_path, monkeypatch):
    """`unbroken` is the same run, played to its end by the code that wrote the folder."""
    monkeypatch.chdir(ROOT)
    fixture = ROOT / "tests" / name
    folder = play_locally(RunFolder(shutil.copytree(fixture / "run", tmp_path / "run")))
    assert model_distance(folder, RunFolder(fixture / "unbroken")) < 1e-5
    expected = parse_csv((fixture / "unbroken/links.csv").read_bytes(), ("node", "parent"))
    for column in ("gain_db", "energy_j", "bits"):
        close([row[column] for row in folder.rows("links")], [row[column] for row in expected])


def test_a_folder_of_tables_resumes_on_the_samples_that_it_began_with(tmp_path, monkeypatch):
    """Its `count` is so far from 0 that adding up each machine's sums gives other samples."""
    monkeypatch.chdir(ROOT)
    fixture = ROOT / "tests/run_format_2_tables"
    folder = RunFolder(shutil.copytree(fixture / "run", tmp_path / "run"))
    with pytest.raises(InputError, match="not what this run began with"):
        load_dataset(
            replace(folder.manifest, rules=replace(folder.manifest.rules, reads_exports=True))
        )
    assert model_distance(play_locally(folder), RunFolder(fixture / "unbroken")) < 1e-5


def test_a_key_that_was_set_to_its_default_still_counts_after_resuming(tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT)
    fixture = ROOT / "tests/run_format_3"
    folder = play_locally(RunFolder(shutil.copytree(fixture / "run", tmp_path / "run")))
    assert folder.settings.cpu.flops_per_cycle and not folder.settings.cycles_from_flops
    expected = parse_csv((fixture / "unbroken/nodes.csv").read_bytes(), ("node", "status"))
    spent_j = [row["compute_energy_j"] for row in folder.rows("nodes")]
    close(spent_j, [row["compute_energy_j"] for row in expected])


def test_a_released_factory_folder_keeps_its_processor(tmp_path, monkeypatch):
    """And its count of FLOPs, and its layout, whose cpu and battery_j meant nothing."""
    monkeypatch.chdir(ROOT)
    fixture = ROOT / "tests/run_format_2_factory"
    folder = play_locally(RunFolder(shutil.copytree(fixture / "run", tmp_path / "run")))
    expected = parse_csv((fixture / "unbroken/nodes.csv").read_bytes(), ("node", "status"))
    for column in ("compute_energy_j", "overhead_energy_j", "radio_energy_j", "charge"):
        close([row[column] for row in folder.rows("nodes")], [row[column] for row in expected])
    assert len(expected) == 9 and model_distance(folder, RunFolder(fixture / "unbroken")) < 1e-5
    assert "none is empty" in report_on([folder.path], None).read_text()


def test_following_a_table_gives_each_finished_row_once(small, tmp_path):
    folder = prepared(tmp_path / "run", *small)
    followed = folder.follow("links")
    assert next(followed) == []
    first = play_locally(folder).rows("links")
    with (folder.path / "links.csv").open("a") as links:
        links.write("9,S0,E")
    assert len(first) == 12 and next(followed) == first and next(followed) == []
    (folder.path / "config.yaml").write_text(yaml.dump(folder.config | {"rounds": 3}))
    assert next(followed) == [] and play_locally(RunFolder(folder.path)).last_round() == 3
    assert next(followed) == folder.rows("links")[12:] != []


def test_a_run_keeps_its_own_copy_of_the_layout(small, tmp_path):
    layout = shutil.copy(ROOT / "examples/floor.csv", tmp_path / "floor.csv")
    folder = prepared(tmp_path / "run", *small, f"network.layout={layout}", "rounds=1")
    layout.unlink()
    assert play_locally(folder).rows("links")[0]["node"] == "press 1"


def test_folders_that_cannot_be_used_say_why(play, small, monkeypatch):
    folder = play()
    with pytest.raises(InputError, match="never overwritten"):
        prepared(folder.path, *small)
    monkeypatch.setattr("common.files._LOCK_TIMEOUT_S", 0.1)
    with folder.locked(), pytest.raises(InputError, match="still going"):
        play_locally(RunFolder(folder.path))
    (folder.path / "links.csv").write_text("round\n")
    with pytest.raises(InputError, match="shorter than"):
        folder.roll_back()
    (folder.path / "checkpoint.safetensors").write_bytes(b"\x80\x04junk")
    with pytest.raises(InputError, match="damaged"):
        folder.rows("rounds")
    (folder.path / "config.yaml").write_text(yaml.dump(folder.config | {"format_version": 99}))
    with pytest.raises(InputError, match="format_version 99"):
        _ = RunFolder(folder.path).settings
