"""Single files, written here, and the recordings that they must give."""

from datetime import datetime, timedelta

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from recordings import MARK, assert_no_mark

from common.caching import fresh_cache
from common.data.dataset import load_dataset
from common.data.on_nodes.membership import with_schema
from common.data.on_nodes.reading import Source, check_in, own_samples
from common.data.recordings import Size, times
from common.data.recordings.file import read_file
from common.errors import InputError
from common.settings import Data, Settings, changed
from common.state.manifest import Manifest

NAN = np.nan


@pytest.fixture
def read(tmp_path):
    def recordings(*lines, **keys):
        (tmp_path / "a.csv").write_text("\n".join(lines) + "\n")
        return read_file(tmp_path / "a.csv", Data(**keys), None, Size(), None)

    return recordings


@pytest.mark.parametrize(
    ("cells", "beside", "values"),
    [
        ("1,052|965", "1", [1052, 965]),
        ("1,052|1,3", "1", [1.052, 1.3]),
        ("1,052|1,300", "2,5", [1.052, 1.3]),
        ("1.052|1.300", "2,5", [1052, 1300]),
        ("1.052|1.300", "2.5", [1.052, 1.3]),
        ("1 200,5|1.300,5", "1", [1200.5, 1300.5]),
        ("1,234,567|1'200.5", "1", [1234567, 1200.5]),
        ("−3,5 °C|4 °C|5|41 °F", "1", [-3.5, 4, 5, NAN]),
        ("12%|13.5 %", "1", [12, 13.5]),
        ("1e3|inf|1_0|2", "1", [1000, NAN, NAN, 2]),
        ("On|off|Bad|1", "1", [1, 0, NAN, 1]),
    ],
)
def test_numbers_as_people_write_them(cells, beside, values, read):
    (recording,) = read("x;y", *(f"{cell};{beside}" for cell in cells.split("|")))
    np.testing.assert_array_equal(recording.numbers["x"], values)


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%dT%H:%M:%S+01:00",
        "%d.%m.%Y %H:%M",
        "%m/%d/%Y %I:%M:%S %p",
        "%d/%m/%y %H:%M:%S",
        "%d-%b-%Y %H:%M:%S.%f",
        "%Y/%m/%d %H:%M",
        "%d/%m/%Y;%H.%M.%S",
        "%Y-%m-%d;%H:%M:%S",
    ],
)
def test_dates_in_any_form_give_the_order_and_the_gap(form, read):
    hours = [*range(40), *range(90, 110)]
    moments = [datetime(2030, 3, 1, 18) + timedelta(hours=hour) for hour in hours]
    header = "Date;Time;x" if ";" in form else "when;x"
    rows = [f"{moment:{form}};{hour}" for moment, hour in zip(moments, hours, strict=True)]
    (recording,) = read(header, *reversed(rows))
    assert list(recording.numbers) == ["x"] and recording.numbers["x"].tolist() == hours
    assert recording.segment_id.tolist() == 40 * [0] + 20 * [1]


def test_a_time_of_day_runs_past_midnight(read):
    (recording,) = read("time,x", *(f"{hour % 24}:00:00,{hour}" for hour in range(20, 30)))
    assert recording.numbers["x"].tolist() == list(range(20, 30)) and not recording.segment_id.any()


def test_a_clock_that_is_set_back_breaks_the_windows_and_mixes_no_rows():
    time = np.array([*range(60), *range(30, 90)], float)
    assert (times.in_order(time) == np.arange(120)).all()
    assert times.segment_ids(time).tolist() == 60 * [0] + 60 * [1]


@given(st.integers(0, 1000))
def test_shuffled_rows_are_sorted(seed):
    time = np.random.default_rng(seed).permutation(50).astype(float)
    assert (time[times.in_order(time)] == np.arange(50)).all()


def test_readings_that_sound_like_a_time_or_a_name_stay(read):
    values = np.random.default_rng(0).normal(9, 1, (30, 4)).round(2)
    rows = [",".join(map(str, [*row, 40.5 - n])) for n, row in enumerate(values)]
    (recording,) = read("cycle_time,i_d,Id,NO,time_to_failure", *rows)
    assert len(recording.numbers) == 5 and not recording.facts.clock


def test_tags_at_their_own_times_give_their_latest_value(read):
    rows = [(10 * n, "fast", n) for n in range(60)]
    rows += [(30 * n + 7, "slow", n // 2) for n in range(6)]  # it dies
    rows += [
        (0, "state", "run"),
        (20, "state", "idle"),
        (25, "state", "run"),
        (500, "state", "idle"),
    ]
    lines = [f"{m},{time},{tag},{value},bar" for time, tag, value in rows for m in ("a", "b")]
    first, second = read("asset,time,tag,value,unit", *lines, target="state")
    assert (first.machine, second.machine) == ("a", "b")
    assert first.numbers["fast"].tolist() == list(range(60))
    slow = [NAN, *(min((10 * n - 7) // 30, 5) // 2 for n in range(1, 31)), *[NAN] * 29]
    np.testing.assert_array_equal(first.numbers["slow"], slow)
    assert first.target.tolist() == ["run", "run", "idle", *["run"] * 47, *["idle"] * 10]
    assert "carried forward, and 0 rows not used" in "".join(first.facts.notes)


def test_machines_that_take_turns_under_an_odd_name_are_noticed(read):
    lines = ["time,Wer,x", *(f"{n // 2},{'pq'[n % 2]},{n % 7}.5" for n in range(40))]
    with pytest.raises(InputError, match=r"data\.machine_column=Wer"):
        read(*lines, window=2)
    assert [len(each) for each in read(*lines, window=2, machine_column="Wer")] == [20, 20]


def test_an_id_that_many_rows_share_names_the_machine(read):
    found = read("id,cycle,x", *(f"{n // 10},{n % 10},{n % 7}.5" for n in range(20)))
    assert [each.machine for each in found] == ["0", "1"]
    assert "id is taken to name the machine" in found[0].facts.notes[0]


def test_a_category_that_repeats_the_target_is_named(read):
    rows = (f"{n}.5,{('none', 'heat', 'wear')[n % 3]},{int(n % 3 > 0)}" for n in range(12))
    (recording,) = read("x,kind,fault", *rows, target="fault")
    assert "kind gives the target away" in recording.facts.notes[-1]


def plant(folder, **files):
    folder.mkdir(exist_ok=True)
    for name, rows in files.items():
        (folder / name.replace("_", ".")).write_text("\n".join(rows) + "\n")
    return changed(Settings(), {"data.name": "tables", "data.folder": str(folder)})


def test_every_file_that_is_passed_over_is_named(tmp_path, caplog):
    rows = ["x,y", *(f"{n % 3}.5,{n % 4}" for n in range(20))]
    load_dataset(
        Manifest(plant(tmp_path, a_csv=rows, b_csv=rows[:1], readme_txt=["Hello"], c_pdf=[]))
    )
    assert "b.csv, readme.txt: passed over" in caplog.text and "c.pdf: passed over" in caplog.text


def test_a_class_may_be_spelt_in_several_ways(tmp_path):
    labels = 4 * ["ok", "OK.", "worn", "ｗｏｒｎ"]
    settings = plant(tmp_path, a_csv=["x,y", *(f"{n % 3}.5,{y}" for n, y in enumerate(labels))])
    assert load_dataset(Manifest(changed(settings, {"data.target": "y"}))).balance.train == (6, 6)


def test_machines_must_state_the_same_unit(tmp_path):
    files = {f"{unit}_csv": ["x,y", *(f"{n} °{unit},1" for n in range(9))] for unit in "CF"}
    with pytest.raises(InputError, match="it gives x in °F, and the others in °C"):
        load_dataset(Manifest(plant(tmp_path, **files)))


def test_a_node_tells_of_its_texts_and_codes_without_quoting_them(tmp_path):
    cells = [f"{MARK} x!", "-9999", *(f"{n % 7}.25" for n in range(30))]
    rows = [f"{cell},{(f'lot {MARK}', 'other')[n % 2]},{n % 3}" for n, cell in enumerate(cells)]
    settings = changed(plant(tmp_path, a_csv=["x,lot,y", *rows]), {"data.on_nodes": True})
    profile = check_in(Source.given(f"{tmp_path}/a.csv"), Manifest(settings))
    assert len(profile.categories["lot"]) == 2 and "data.missing" in profile.notes[-1]
    assert_no_mark(repr(profile).encode())
    assert "9999" not in "".join(profile.notes)


def test_a_node_keeps_its_samples_when_new_rows_come_at_the_top(tmp_path):
    def rows(count):
        return ["time,x,y", *(f"{n},{n % 7}.5,{n % 2}" for n in reversed(range(count)))]

    settings = changed(plant(tmp_path, a_csv=rows(30)), {"data.on_nodes": True})
    source = Source.given(f"{tmp_path}/a.csv")
    manifest = with_schema(Manifest(settings), [check_in(source, Manifest(settings))])
    before = own_samples(source, manifest)[1].inputs
    plant(tmp_path, a_csv=rows(45))
    with fresh_cache():
        assert np.array_equal(own_samples(source, manifest)[1].inputs, before)
