"""Each kind of export in tests/inputs/sensors, with all data in one place and on nodes."""

import logging
import re

import numpy as np
import pytest
from composing import compose_settings
from helpers import ROOT, close

from common.caching import fresh_cache
from common.data.dataset import load_dataset
from common.data.on_nodes.membership import local_sources
from common.data.on_nodes.reading import own_samples
from common.errors import InputError
from common.settings import changed
from server.round.scenario import load_scenario

SENSORS = ROOT / "tests/inputs/sensors"
PUMPS = ("pump_a", "pump_b")
UNITS = ("1", "2", "3", "4", "5")
THREE = ["temp_c", "vib_mm_s", "current_a"]
ENGINE = ["exhaust_c", "oil_bar", "vib_mm_s"]
TAGS = ["IT103.PV", "TT101.PV", "VT102.PV"]
LIFE = "data.target=life_left data.window=8"


def settings_for(case):
    folder, *words = case.split()
    if not any(word.startswith("data.target=") for word in words):
        words.append("data.target=state")
    return compose_settings(["data.name=tables", f"data.folder={SENSORS / folder}", *words])


@pytest.fixture
def read(caplog):
    caplog.set_level(logging.INFO, "relayfl")

    def scenario_and_data(case):
        with fresh_cache():
            scenario = load_scenario(settings_for(case))
            return scenario, load_dataset(scenario.manifest)

    return scenario_and_data


def inputs_of(data):
    categories = data.preprocessor.categories.items()
    return [*data.preprocessor.columns, *(name for name, levels in categories for _ in levels)]


READ = [
    ("plain", PUMPS, THREE, 96, 24, "in order of time"),
    (f"fleet_unit_column {LIFE}", UNITS, ENGINE, 165, 15, "cycle is a counter"),
    (
        f"fleet_odd_column {LIFE} data.machine_column=Aggregat data.time_column=Zyklus",
        *(UNITS, ENGINE, 165, 15, "in order of Zyklus"),
    ),
    ("fleet_interleaved data.window=4", ("lathe", "press 1", "press 2"), THREE, 87, 15, ""),
    ("historian_long data.window=6 data.target=null", PUMPS, TAGS, 70, 10, ""),
    (
        "historian_long_quality data.target=null",
        *(PUMPS, TAGS, 76, 20, "pump_a.csv, pump_b.csv: 2 values taken as missing.* 'Bad'"),
    ),
    ("historian_long data.target=VT102.PV", PUMPS, TAGS[:2], 80, 20, "regression of VT102.PV"),
    ("rare_fault_no_signal data.test_machines=[pump_c]", (*PUMPS, "pump_c"), THREE, 200, 100, ""),
    ("true_false_column", PUMPS, [*THREE, "valve_open"], 96, 24, ""),
    ("category_column", PUMPS, THREE + 3 * ["load_grade"], 96, 24, r"load_grade \(3 values\)"),
    ("numbers_with_units", PUMPS, ["temp", "vib_mm_s", "current"], 96, 24, ""),
    ("txt_beside_csv", (*PUMPS, "pump_c"), THREE, 144, 36, ""),
    ("missing_codes", PUMPS, THREE, 96, 24, "(?s)'-200'.* data.missing.*'-9999'.* data.missing"),
    ("missing_codes data.missing=[-200,-9999]", PUMPS, THREE, 84, 24, "Left out 12 windows"),
    ("thousands", PUMPS, ["speed_rpm", "temp_c"], 96, 24, "read with thousands separators"),
    ("class_case_across_files", PUMPS, THREE, 96, 24, r"2 classes \(ok, worn\)"),
    ("class_nan", PUMPS, THREE, None, None, r"(?s)Left out 10 windows.* 2 classes"),
    (
        "id_and_time_inputs",
        *(PUMPS, ["Betriebszeit", *THREE], 96, 24),
        r"(?s)logged_at is a counter.*Betriebszeit .* data.time_column and data.ignore.*"
        r"record_id \(an identifier\), serial_no",
    ),
    (
        "newest_first data.target=wear_mm data.window=4",
        PUMPS,
        THREE,
        90,
        18,
        "put in order of time",
    ),
    ("time_gap data.window=8", PUMPS, THREE, 68, 10, "14 windows across a gap"),
    ("outage_in_all_files", PUMPS, THREE, None, None, r"vib_mm_s .* 33 of 60 rows \(55%\)"),
    ("outage_in_first_file", PUMPS, THREE, None, None, "pump_a.csv: vib.* 33 .*'I/O Timeout'"),
    (
        f"fleet_headerless_txt {LIFE} data.columns=[unit,cycle,{','.join(ENGINE)},life_left]",
        *(UNITS, ENGINE, 165, 15, ""),
    ),
    (
        f"no_header data.target=fault data.columns=[{','.join(THREE)},fault]",
        PUMPS,
        THREE,
        96,
        24,
        "",
    ),
    ("bad_cells", PUMPS, THREE, 93, 24, "(?s)'Bad'.*'I/O Timeout'.*'#DIV/0!'.*Left out 3 windows"),
    (
        "label_in_file data.target=@file",
        *(("bearing", "healthy", "imbalance"), THREE, 96, 24, r"\(bearing, healthy, imbalance\)"),
    ),
    ("label_in_folder data.target=@folder", PUMPS, THREE, 128, 32, r"2 classes \(ok, worn\)"),
    ("target_spelt_two_ways data.target=fault", PUMPS, THREE, 96, 24, r"2 classes \(0, 1\)"),
]


@pytest.mark.parametrize(("case", "names", "inputs", "train", "test", "said"), READ)
def test_an_export_is_read_as_it_was_meant(case, names, inputs, train, test, said, read, caplog):
    scenario, data = read(case)
    assert (scenario.names, inputs_of(data)) == (names, inputs)
    if train:
        assert (scenario.samples.sum(), len(data.test)) == (train, test)
    assert re.search(said, caplog.text)


@pytest.mark.parametrize("scaling", ["fleet", "machine"])
@pytest.mark.parametrize("case", [row[0] for row in READ])
def test_nodes_make_the_same_samples_of_it(case, scaling, read):
    scenario, data = read(f"{case} data.scaling={scaling}")
    manifest = load_scenario(changed(scenario.settings, {"data.on_nodes": True})).manifest
    parts = {source.name: own_samples(source, manifest) for source in local_sources(manifest)}
    assert tuple(parts) == scenario.names
    for name, (train, _) in parts.items():
        assert np.array_equal(train.inputs, data.shard(0, name).inputs)
        assert np.array_equal(train.labels, data.shard(0, name).labels)
    assert np.array_equal(
        np.concatenate([test.inputs for _, test in parts.values()]), data.test.inputs
    )
    assert load_dataset(manifest).balance == data.balance


@pytest.mark.parametrize(
    ("case", "complaint"),
    [
        (f"fleet_odd_column {LIFE}", "Zyklus begins anew .* data.machine_column=Aggregat"),
        ("fleet_headerless_txt data.target=life_left", "6 columns and no header.* data.columns"),
        ("no_header data.target=fault", "4 columns and no header.* data.columns"),
        ("no_header data.target=c data.columns=[a,b,c]", "has 4 columns, and data.columns names 3"),
        ("dead_sensor", "vib_mm_s: empty in most rows.* data.ignore"),
        ("asset_list_in_folder", "asset_list.csv alone lacks .* no recording.* data.target=state"),
        ("plain data.target=staet", "did you mean 'state'"),
        ("plain data.target=worn", "no header with the column data.target=worn"),
        ("plain data.machine_column=tme", "data.machine_column=tme; did you mean 'time'"),
        ("plain data.time_column=state data.target=null", "neither dates nor numbers"),
        ("plain data.test_machines=pump_x", "no machine is named 'pump_x'"),
        ("plain data.test_machines=[pump_a,pump_b]", "no machine to train on"),
        ("historian_long data.target=VT102", "did you mean 'VT102.PV'"),
    ],
)
def test_what_cannot_be_read_is_refused_with_its_cause(case, complaint, read):
    with pytest.raises(InputError, match=complaint):
        read(case)


def test_a_sound_export_gets_no_warning(read, caplog):
    read("plain")
    assert {record.levelname for record in caplog.records} == {"INFO"}


def test_the_values_are_right(read):
    close(read("thousands")[1].preprocessor.mean[0], 1010, 0.01)
    close(read("missing_codes data.missing=[-200,-9999]")[1].preprocessor.mean[2], 14.4, 0.03)
    data = read("true_false_column")[1]
    valve = data.test.inputs[:, 3, 0] * data.preprocessor.std[3] + data.preprocessor.mean[3]
    assert set(valve.round(4).tolist()) == {0, 1}
    assert (read("category_column")[1].test.inputs[:, 3:].sum(axis=1) == 1).all()
    data = read("newest_first data.target=wear_mm")[1]
    wear = data.shard(0, "pump_a").labels
    assert wear[:10].mean() < wear[-10:].mean() < data.test.labels.mean()


def test_a_machine_that_is_held_out_scales_nothing(read):
    _, data = read("rare_fault_no_signal data.test_machines=pump_c")
    files = [SENSORS / f"rare_fault_no_signal/{name}.csv" for name in (*PUMPS, "pump_c")]
    *trained, held_out = (np.loadtxt(f, delimiter=",", skiprows=1, usecols=1) for f in files)
    close(
        [data.preprocessor.mean[0], data.preprocessor.std[0]], [np.mean(trained), np.std(trained)]
    )

    _, data = read("rare_fault_no_signal data.test_machines=pump_c data.scaling=machine")
    start, rest = held_out[:20], held_out[20:]
    assert np.allclose(data.test.inputs[:, 0, 0], (rest - start.mean()) / start.std(), atol=1e-5)

    _, data = read("rare_fault_no_signal data.scaling=machine")
    own, rest = held_out[:80], held_out[80:]
    assert np.allclose(data.test.inputs[-20:, 0, 0], (rest - own.mean()) / own.std(), atol=1e-5)
