"""A key that is set to its default value is set all the same."""

import json
from dataclasses import replace

import composing
import pytest
from harness import prepared
from helpers import cli, close

from common.settings import flat
from relayfl.config.compose import compose_settings
from relayfl.studies.folder import default_folder
from relayfl.studies.realism import cases
from relayfl.studies.study import Design, Study
from relayfl.wrapper.app import settings_for
from server.records.config import manifest_in, read_config
from server.records.folder import RunFolder
from server.round.scenario import load_scenario

CYCLES = ["cpu.flops_per_cycle=8", "cpu.min_cycles_per_sample=1e4"]


@pytest.mark.parametrize("word", ["seed=0", "++seed=0", "cpu={min_hz:0}", "scheduler=paper"])
def test_each_way_to_set_a_key_is_recorded(word):
    key = {"cpu": "cpu.min_hz", "scheduler": "scheduler.name"}.get(word.split("=")[0], "seed")
    assert compose_settings([word]).origin.given == (key,)
    assert not compose_settings([]).was_set(key)


def test_a_groups_other_keys_do_not_set_its_name():
    assert not compose_settings(["+experiment=factory"]).was_set("channel.name")
    assert not compose_settings(["scheduler={power:exact}"]).was_set("scheduler.name")


def test_stated_cycles_count_even_at_their_defaults(small, tmp_path):
    exact = load_scenario(compose_settings([*small, *CYCLES, "cpu.max_cycles_per_sample=2e4"]))
    near = load_scenario(compose_settings([*small, *CYCLES, "cpu.max_cycles_per_sample=2.0001e4"]))
    close(exact.cycles, near.cycles, 1e-4)

    folder = prepared(tmp_path / "run", *small, *CYCLES)
    close(RunFolder(folder.path).scenario().cycles, exact.cycles)
    config = read_config(folder.path)
    del config["origin"]["given"]  # as in format 2, whose runs took such cycles from the model
    assert manifest_in(config).settings.cycles_from_flops


def test_a_config_file_of_the_users_sets_keys_too(small, tmp_path):
    (tmp_path / "experiment").mkdir()
    text = "# @package _global_\ncpu: {flops_per_cycle: 8, max_cycles_per_sample: 2e4}\n"
    (tmp_path / "experiment/mine.yaml").write_text(text)
    plans = [
        json.loads(cli("plan", "json=true", *small, *words, cwd=tmp_path).stdout)
        for words in ([], ["--config-dir", ".", "+experiment=mine"])
    ]
    assert plans[0]["compute_energy_j"] == plans[1]["compute_energy_j"]


def test_a_study_keeps_the_key_from_its_presets_and_knows_its_folder(tmp_path):
    design = Design("realism", ["one_hop", "optimal"], [], ["wifi6"], 1, {}, 0)
    usual = Study(design, compose_settings([]), tmp_path, 1)
    pinned = replace(usual, settings=compose_settings(["uplink.fade_margin_db=0"]))
    for study, margins_db in ((usual, {0, 3}), (pinned, {0})):
        assert {case.settings.uplink.fade_margin_db for case in cases(study)} == margins_db
    assert default_folder(pinned) != default_folder(usual)
    seeded = replace(usual, settings=compose_settings(["seed=0"]))
    assert default_folder(seeded) == default_folder(usual)


def test_the_wrapper_names_an_idle_key_at_its_default(caplog):
    settings = settings_for(["train.batch_size=32", *CYCLES], averaged=True)
    assert "train.batch_size=32" in caplog.text
    assert not settings.cycles_from_flops and flat(settings)["cpu.flops_per_cycle"] == 8


@pytest.mark.parametrize(
    "words",
    [
        "rounds=3 +experiment=factory cpu.power_w=5 scheduler=optimal uplink.deadline_ms=auto",
        "+experiment=sensors radio=wifi6 data.folder=é network.relays=[a,b] train.steps=null",
    ],
)
def test_the_tests_shortcut_gives_hydras_settings(words):
    quick, real = composing.compose_settings(words.split()), compose_settings(words.split())
    assert quick == real and quick.origin.given == real.origin.given
