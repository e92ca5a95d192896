"""Walls, storeys, several access points, and surveys as people take them."""

import logging

import numpy as np
import pytest
from composing import compose_settings
from harness import play_locally, prepared
from helpers import ROOT, close
from hypothesis import given
from hypothesis import strategies as st
from surveys import correlated_floor, write_floor

import relayfl
from common.compat.floors import floor_reader
from common.errors import InputError
from common.wireless.floor.obstacles import obstruction_db
from common.wireless.floor.walls import read_walls
from common.wireless.site import load_site
from relayfl.planning import plan_report
from relayfl.report.page import report_on
from server.round.scenario import load_scenario

FLOORS = ROOT / "tests/inputs/floors"
# A room from (0, 0) to (10, 10). Its east wall has a doorway from y = 4 to 6, and its north wall
# is in two pieces.
ROOM = """x1_m,y1_m,x2_m,y2_m,material,loss_db
0,0,10,0,brick,
10,0,10,4,concrete,
10,6,10,10,concrete,
10,10,5,10,,7
5,10,0,10,,7
0,10,0,0,glass,
"""
CONCRETE, GLASS, BRICK = 14.6, 2.48, 3.5


@pytest.fixture
def saved(tmp_path):
    def save(name, text):
        (tmp_path / name).write_text(text.replace(" ", "\n"))
        return tmp_path / name

    return save


def through_room(saved, one, other, carrier_ghz=2.4):
    walls = read_walls(str(saved("room.csv", ROOM)), None)
    places = np.array([[*one, 1, 0], [*other, 1, 0]], float)
    loss_db = obstruction_db(places, places, walls, carrier_ghz)
    assert loss_db[0, 1] == loss_db[1, 0] and not loss_db.diagonal().any()
    return loss_db[0, 1]


@pytest.mark.parametrize(
    ("one", "other", "loss_db"),
    [
        ((2, 2), (8, 8), 0),
        ((5, 2), (15, 2), CONCRETE),
        ((-5, 2), (15, 2), GLASS + CONCRETE),
        ((5, 5), (15, 5), 0),  # the doorway
        ((5, 4), (15, 4), 0),  # its edge
        ((5, 5), (5, 15), 7),  # the joint
        ((5, 5), (15, 15), 7),  # a corner, from inside
        ((5, 5), (15, -5), BRICK),
        ((5, 15), (15, 5), 0),  # its tip, from outside
        ((-5, 0), (15, 0), 0),  # along a wall
        ((10, 2), (15, 2), 0),  # mounted on it
    ],
)
def test_wall_losses_by_hand(one, other, loss_db, saved):
    close(through_room(saved, one, other), loss_db, 1e-3)


def test_concrete_takes_more_at_a_higher_carrier(saved):
    close(through_room(saved, (5, 2), (15, 2), 5.2), 25.8)


@given(st.integers(0, 10_000))
def test_crossings_equal_those_of_solving_for_each_intersection(seed):
    from common.wireless.floor.obstacles import Walls

    rng = np.random.default_rng(seed)
    ends_m, each_db, places = (
        rng.random((9, 2, 2)),
        rng.random(9),
        rng.random((2, 4)) * [1, 1, 1, 0],
    )
    walls = Walls(ends_m, each_db, 0 * each_db, np.nan * each_db, each_db > 0)
    (one, other), expected_db = places[:, :2], 0
    for (first, second), loss_db in zip(ends_m, each_db, strict=True):
        ways = np.linalg.solve(np.c_[other - one, first - second], first - one)
        expected_db += loss_db * ((ways > 0) & (ways < 1)).all()
    close(obstruction_db(places[:1], places[1:], walls, 2.4)[0, 0], expected_db)


def test_walls_and_slabs_come_off_every_modelled_link(saved):
    rows = "ES,5,2,1,0 a,15,2,1,0 b,5,5,1,0 up,6,3,5,1 top,15,3,9,2"
    plain = saved("plain.csv", f"name,x,y,z,hall {rows}")
    layout = saved("floor.csv", f"name,x,y,z,floor {rows}")
    walls = saved("walls.csv", "x1_mm,y1,x2,y2,loss_db,storey 10000,0,10000,9000,6,0")
    before = relayfl.gains([f"network.layout={plain}"])
    after = relayfl.gains([f"network.layout={layout}", f"network.walls={walls}"])
    close((before[:, -1] - after[:, -1]).round(9), [6, 0, 15, 19])
    close(before[0, 1:4] - after[0, 1:4], [6, 15, 19])  # to `up`, it passes above the wall


@pytest.mark.parametrize(
    ("row", "complaint"),
    [
        ("0,0,1,1,concret", "line 2: the material 'concret' is unknown.* did you mean 'concrete'"),
        ("1,1,1,1,brick", "same place"),
        ("0,0,1,1,brick 1,1,0,0,glass", "line 3: this wall was already given"),
        ("", "no wall"),
    ],
)
def test_bad_walls_are_refused(row, complaint, saved):
    with pytest.raises(InputError, match=complaint):
        read_walls(str(saved("walls.csv", f"x1,y1,x2,y2,material {row}")), None)


def test_a_survey_predicts_better_with_its_walls_and_keeps_what_it_measured(saved, tmp_path):
    """The walls take 9 dB each, and the file says 12."""
    walls = saved("walls.csv", "x1,y1,x2,y2,loss_db 10,0,10,30,12 20,0,20,30,12 0,15,30,15,12")
    errors_db, held = {True: [], False: []}, []
    for seed in range(3):
        place_m, a, b, true_db = correlated_floor(seed, nodes=24)
        room = np.c_[place_m[:, 0] // 10, place_m[:, 1] // 15]
        true_db -= 9 * np.abs(room[a] - room[b]).sum(axis=1)
        known = np.random.default_rng(seed).random(len(a)) < 0.15
        words = write_floor(tmp_path, place_m, a[known], b[known], true_db[known])
        for has_walls in errors_db:
            site = load_site(compose_settings(words + [f"network.walls={walls}"] * has_walls))
            traces = [site.redrawn(draw).trace for draw in range(39)]
            drawn_db = 10 * np.log10([each.gain(np.arange(24), 1)[a, b] for each in traces])
            close(drawn_db[0, known], true_db[known])
            errors_db[has_walls].append(np.std((drawn_db.mean(axis=0) - true_db)[~known]))
            low, high = np.sort(drawn_db, axis=0)[[1, -2]]
            held += [((low < true_db) & (true_db < high))[~known].mean()] * has_walls
    assert np.mean(errors_db[True]) < 0.9 * np.mean(errors_db[False]) and np.mean(held) > 0.85


def plan(*words):
    report = plan_report(load_scenario(compose_settings(["scheduler.power=exact", *words])))
    return report | {"solve_s": 0}


def test_a_machine_uses_its_best_measured_access_point(saved):
    rows = "a,ES,-60 a,dock,-80 b,ES,-90 dock,b,-70 a,b,-99 dock,ES,-40 c,dock,-75"
    words = "channel=measured", f"channel.file={saved('l.csv', f'from,to,gain_db {rows}')}"
    nodes = plan(*words, "channel.server=[dock,ES]", "scheduler=one_hop")["nodes"]
    found = [(node["name"], node["access_point"], round(node["gain_db"])) for node in nodes]
    assert found == [("a", "ES", -60), ("b", "dock", -70), ("c", "dock", -75)]
    with pytest.raises(InputError, match="did you mean 'dock'"):
        plan(*words, "channel.server=[ES,dok]")


@pytest.mark.long
def test_a_modelled_floor_with_two_access_points_runs_and_is_drawn(saved, small, tmp_path, page):
    layout = saved("floor.csv", "name,x,y A,0,0 m,3,0 n,198,1 B,200,0")
    walls = saved("walls.csv", "x1,y1,x2,y2,material 100,-9,100,9,concrete")
    words = f"network.layout={layout}", f"network.walls={walls}", "channel.server=[A,B]"
    assert (relayfl.gains(words)[:, -1] > -90).all()
    folder = prepared(tmp_path / "run", *small, *words, "rounds=1")
    walls.unlink()
    assert [row["access_point"] for row in play_locally(folder).rows("floor")] == ["A", "B", ""]
    page.goto(report_on([folder.path], None).as_uri())
    page.wait_for_selector("#floor .scatterlayer .point")
    ends = page.evaluate("document.getElementById('floor').data.flatMap((each) => each.x)")
    assert 200 in ends


@pytest.mark.parametrize(
    ("odd", "key", "usual"),
    [
        (
            f"network.layout={FLOORS}/layout_odd_names.csv",
            "network.columns={name: Anlage, x: Rechtswert, y: Hochwert}",
            f"network.layout={FLOORS}/layout.csv",
        ),
        (
            f"channel.file={FLOORS}/links_odd_names.csv",
            "channel.columns={from: Talker, to: Listener, rssi: Level}",
            f"channel.file={FLOORS}/links_rssi_sent_at_20dbm.csv",
        ),
    ],
)
def test_columns_of_unusual_names(odd, key, usual):
    also = ["channel=measured", "channel.tx_power_dbm=20"] if "file" in odd else []
    with pytest.raises(InputError, match=key.partition("=")[0]):
        plan(odd, *also)
    assert plan(odd, key, *also) == plan(usual, *also)


def test_a_named_column_keeps_its_unit_and_beats_a_usual_one(saved):
    layout = saved("floor.csv", "name,Anlage,x,Ost(mm),Nord(mm) 1,ES,9,0,0 2,saw,9,3000,4000")
    words = f"network.layout={layout}", "network.columns={name: Anlage, x: Ost(mm), y: Nord(mm)}"
    floor = load_site(compose_settings(words)).floor
    assert floor.names == ("saw",) and floor.position_m[0].tolist() == [3, 4, 0]


def walk(name, server="AP-office", layout=FLOORS / "walk_access_points.csv"):
    words = "channel=survey", f"channel.file={FLOORS}/{name}.csv", f"network.layout={layout}"
    return [*words, f"channel.server={server}", "channel.tx_power_dbm=20"]


def test_a_walk_with_a_column_for_each_access_point(caplog):
    caplog.set_level(logging.INFO, "relayfl")
    gains_db = relayfl.gains(walk("walk_survey"))
    assert "12 places and 3 access points; an empty cell means not heard" in caplog.text
    assert "No machine uses AP-dock, AP-store" in caplog.text
    assert np.array_equal(gains_db, relayfl.gains(walk("walk_survey_100_unheard")))
    assert "'100' means not heard" in caplog.text and "floor" not in caplog.text.replace(
        str(FLOORS), ""
    )

    rows = np.genfromtxt(FLOORS / "walk_survey.csv", delimiter=",", skip_header=1)
    rows = rows[np.lexsort((rows[:, 1], rows[:, 0]))]
    heard_db = np.ma.masked_invalid(rows[:, 2:].reshape(12, 2, 3)).mean(axis=1).filled(-np.inf) - 20
    close(gains_db[:, -1], heard_db[:, 0])
    every = relayfl.gains(walk("walk_survey", "[AP-office,AP-dock,AP-store]"))
    close(every[:, -1], heard_db.max(axis=1))


def test_a_walk_predicts_the_links_of_the_layouts_machines(saved):
    rows = (FLOORS / "walk_access_points.csv").read_text() + "saw,7,6 kiln,55,20"
    gains_db = relayfl.gains(walk("walk_survey", layout=saved("floor.csv", rows)))
    assert gains_db.shape == (2, 3) and gains_db[1, -1] > gains_db[0, -1] + 10  # kiln, then saw


def test_cells_that_are_shown_as_percentages(caplog):
    words = "channel=measured", f"channel.file={FLOORS}/links_percent_cells.xlsx"
    report = plan(*words, "channel.min_pdr=0.5", "scheduler=one_hop")
    assert sorted(node["measured_pdr"] for node in report["nodes"]) == [0.9, 0.95, 0.98]
    assert report["participants"] == 3 and not caplog.text
    _, released = floor_reader(2)(compose_settings(words))
    assert released.always.pdr.max() <= 0.01


def test_a_deadline_that_admits_nobody_gets_advice_that_works(caplog):
    words = (
        "channel=measured",
        f"channel.file={FLOORS}/links_weak.csv",
        "uplink.payload_bits=3400000",
    )
    advice = "uplink.deadline_ms=auto round_deadline_s=auto"
    assert plan(*words)["participants"] == 0 and advice in caplog.text
    assert plan(*words, *advice.split())["participants"] == 2
