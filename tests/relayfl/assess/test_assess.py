import csv
import json
import re

import numpy as np
import pytest
from composing import compose_settings
from helpers import NOISE_W, ROOT, cli, close
from surveys import correlated_floor, write_floor

from common.wireless.site import load_site
from relayfl.assess.assessment import Question, assess
from relayfl.assess.figures import interval
from relayfl.assess.page import assess_page
from server.round.scenario import load_scenario

# Stated sizes and speeds, so that no model is built.
LIGHT = ["uplink.payload_bits=440000", "cpu.samples_per_s=2000", "cpu.power_w=0.5"]
HOSTILE = ['<b>&"x', "=1+1", "</svg><img src=x>", "{{ 7*7 }}", "<script>alert(1)</script>"]


FLOORS = ROOT / "tests/inputs/floors"
GIVEN = ("uplink.payload_bits", "cpu.samples_per_s")


def assessed(*words, rounds_per_day=24, own=GIVEN):
    settings = compose_settings(["scheduler=optimal", *words])
    return assess(load_scenario(settings), Question(20, rounds_per_day), own)


def measured(folder, rows):
    (folder / "links.csv").write_text("from,to,gain_db\n" + rows.replace(" ", "\n"))
    return "channel=measured", f"channel.file={folder}/links.csv"


@pytest.mark.long
def test_a_small_open_floor_needs_no_relays():
    floor = "channel=inf_los network.nodes=5 network.length_m=15 network.width_m=15"
    result = assessed("+experiment=factory", *LIGHT, *floor.split())
    assert result["verdict"] == "not_worth_it" and "relays do not pay" in result["sentences"][0]
    assert result["sentences"][0].startswith(
        "This floor is made up: give yours with network.layout"
    )
    shown = assess_page(result, load_site(compose_settings(floor.split())).floor)
    shown += " ".join(result["sentences"])
    assert not re.search(r"\bS\d|x = |measure next|To narrow", shown)
    assert abs(result["saving"]["total"]["value"]) < 0.01


def test_energy_and_battery_life_by_hand(tmp_path):
    words = "radio=generic radio.noise_figure_db=0 scheduler=paper scheduler.power=max "
    words += "uplink.deadline_ms=auto round_deadline_s=auto battery.capacity_j=1000 "
    words += "data.min_samples=100 data.max_samples=100"
    result = assessed(*measured(tmp_path, "a,ES,-100"), *LIGHT, *words.split(), rounds_per_day=100)
    airtime_s = 440_000 / (100e6 * np.log2(1 + 10**-0.7 * 1e-10 / NOISE_W))
    radio_j, compute_s = (10**-0.7 / 0.4 + 0.1) * airtime_s, 300 / 2000
    daily_j = 100 * (radio_j + 0.5 * compute_s) + 1e-3 * (86_400 - 100 * airtime_s)
    expected = {"radio_j": radio_j, "compute_j": 0.5 * compute_s, "idle_j": 1e-3 * compute_s}
    expected |= {"duration_s": airtime_s + compute_s, "battery_days": 1000 / daily_j}
    for name, value in expected.items():
        close(list(result["options"]["one_hop"][name].values()), [value] * 3)


@pytest.mark.parametrize(
    ("words", "relays", "never"),
    [([], ["b"], ["far", "lone"]), (["scheduler.max_hops=3"], ["b", "c"], ["lone"])],
)
def test_who_is_never_served_and_who_should_relay(words, relays, never, tmp_path):
    links = measured(tmp_path, "a,ES,-60 b,ES,-60 a,b,-60 c,b,-60 d,b,-60 far,c,-60 lone,ES,-150")
    result = assessed(*links, *LIGHT, "radio=wifi6", *words)
    options = result["options"]
    assert result["verdict"] == "relays" and not result["links_to_measure"]
    assert options["one_hop"]["never_served"] == ["c", "d", "far", "lone"]
    assert (options["few_relays"]["relays"], options["relays"]["never_served"]) == (relays, never)
    assert result["relays_against"]["few_relays"]["more_served"]["high"] == 0

    wrong = assessed(*links, *LIGHT, "radio=wifi6", "network.relays=a", *words)
    assert wrong["relays_against"]["few_relays"]["more_served"]["value"] == 4 - len(never)


@pytest.mark.long
def test_the_link_to_measure_is_the_one_in_doubt(tmp_path):
    place_m, a, b, gain_db = correlated_floor(0, nodes=8)
    place_m[0] = [130, 15, 0]
    words = write_floor(tmp_path, place_m, a[a > 0], b[a > 0], gain_db[a > 0])
    result = assessed(*words, *LIGHT, "radio=wifi6")
    assert result["links_to_measure"][0] == ["m0", "ES"]
    assert all("m0" in link for link in result["links_to_measure"])


def test_an_answer_that_rests_on_the_surveys_power_says_so():
    words = "channel=measured", f"channel.file={FLOORS}/links_rssi_sent_at_20dbm.csv"
    guessed = assessed(*words, *LIGHT, "radio=wifi6")
    assert guessed["turns_on"][0] == "survey" and "channel.tx_power_dbm" in guessed["sentences"][0]
    known = assessed(*words, *LIGHT, "radio=wifi6", "channel.tx_power_dbm=20")
    assert (guessed["verdict"], known["verdict"]) == ("not_worth_it", "relays")
    assert "survey" not in {row["topic"] for row in known["variants"]}


def test_the_margin_is_that_of_the_weakest_link(tmp_path):
    """wifi6 sends at 20 dBm and hears down to -82, so `far` has 12 dB to spare."""
    links = measured(tmp_path, "a,ES,-60 far,a,-60 far,ES,-90")
    result = assessed(*links, *LIGHT, "radio=wifi6", "cpu.power_w=50")
    assert result["recommendation"] == "one_hop" and not result["turns_on"]
    assert result["sentences"][0].endswith("This holds under each assumption that was varied.")
    assert result["margin_db"] == {"weaker": 15, "stronger": None}


@pytest.mark.long
def test_one_headline_with_the_battery_first():
    words = f"network.layout={FLOORS}/layout.csv", "+experiment=factory", "radio=wifi6"
    own = *GIVEN, "radio.rates", "channel.name"
    result = assessed(*words, *LIGHT, "battery.capacity_j=4000", own=own)
    battery, advice, _ = result["headline"]
    assert battery.startswith("First find more power") and "relay" not in battery
    assert re.fullmatch(r"Move the ES to x = .* m; if it must stay, relays pay\.", advice)
    assert "not needed" not in " ".join(result["sentences"])


@pytest.mark.long
def test_a_second_access_point_where_no_one_place_serves_both_halls(tmp_path):
    (tmp_path / "floor.csv").write_text("name,x,y\nES,2,2\na,1,8\nb,8,4\nc,31,3\nd,36,8\n")
    (tmp_path / "walls.csv").write_text("x1,y1,x2,y2,loss_db\n20,-5,20,15,90\n")
    words = f"network.layout={tmp_path}/floor.csv", f"network.walls={tmp_path}/walls.csv"
    result = assessed(*words, *LIGHT, "radio=esp32c6", own=(*GIVEN, "radio.rates", "channel.name"))
    option = result["options"]["another_access_point"]
    assert result["recommendation"] == "another_access_point" and option["access_point_m"][0] > 20
    assert (option["served"]["low"], option["new_access_points"]) == (4, 1)
    assert result["options"]["relays"]["left_out"] == ["c", "d"]


def test_an_interval_holds_nine_further_draws_in_ten():
    values = np.random.default_rng(0).lognormal(size=(3000, 21))
    held = [(own := interval(row[1:]))["low"] < row[0] < own["high"] for row in values]
    close(np.mean(held), 0.9, 0.02)


@pytest.mark.long
def test_a_long_cluttered_floor_gets_relays_and_a_page(tmp_path, page):
    names = [*HOSTILE, "f", "g", "h"]
    rows = [(name, 20 + 22 * n, 15 * (n % 2)) for n, name in enumerate(names)]
    with (tmp_path / "floor.csv").open("w", newline="") as file:
        csv.writer(file).writerows([("name", "x_m", "y_m"), ("ES", 0, 0), *rows])
    words = (
        "network.layout=floor.csv radio=wifi6 assess.draws=20 out=o json=true radio.sleep_w=0.001"
    )
    done = cli("assess", "+experiment=factory", *LIGHT, *words.split(), cwd=tmp_path)
    assert done.returncode == 0 and "planning: 10/10" in done.stderr, done.stderr
    result = json.loads(done.stdout)
    served = {name: option["served"]["value"] for name, option in result["options"].items()}
    assert result["verdict"] == "relays" and served["one_hop"] + 1 < served["moved_es"]
    assert 50 < result["options"]["moved_es"]["es_m"][0] < 140
    assumed = {key for each in result["assumptions"] for key in each["keys"]}
    assert "radio.efficiency" in assumed and not assumed & {"radio.sleep_w", "cpu.static_w"}

    page.goto((tmp_path / "o/assess.html").as_uri())
    assert page.inner_text("h1") == result["headline"][0]
    assert "L" in page.locator("figure .link").last.get_attribute("d")
    assert page.locator("#machines tbody th").all_inner_texts() == names
    assert page.locator("img, script, td b").count() == 0
    assert page.locator("svg circle").count() == len(served) * len(names)
    page.set_viewport_size({"width": 360, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") <= 360


@pytest.mark.parametrize(
    ("word", "message"),
    [
        ("scheduler=one_hop", "choose a scheduler that relays"),
        ("assess.draws=5", "assess.draws=5"),
        ("rounds_per_day=5", "did you mean assess.rounds_per_day="),
    ],
)
def test_bad_questions(word, message, tmp_path):
    done = cli("assess", word, cwd=tmp_path)
    assert done.returncode == 2 and message in done.stderr and not list(tmp_path.iterdir())
