import csv
import json

import numpy as np
import pytest
from helpers import NOISE_W, close, relayfl
from surveys import correlated_floor, write_floor

from relayfl.assess.assessment import Question, assess
from relayfl.assess.figures import interval
from relayfl.config.compose import compose_settings
from server.round.scenario import load_scenario

# Stated sizes and speeds, so that no model is built.
LIGHT = ["uplink.payload_bits=440000", "cpu.samples_per_s=2000", "cpu.power_w=0.5"]
HOSTILE = ['<b>&"x', "=1+1", "</svg><img src=x>", "{{ 7*7 }}", "<script>alert(1)</script>"]


def assessed(*words, rounds_per_day=24):
    settings = compose_settings(["scheduler=optimal", *words])
    return assess(load_scenario(settings), Question(20, rounds_per_day))


def measured(folder, rows):
    (folder / "links.csv").write_text("from,to,gain_db\n" + rows.replace(" ", "\n"))
    return "channel=measured", f"channel.file={folder}/links.csv"


def test_a_small_open_floor_needs_no_relays():
    floor = "channel=inf_los network.nodes=5 network.length_m=15 network.width_m=15"
    result = assessed("+experiment=factory", *LIGHT, *floor.split())
    assert result["verdict"] == "not_worth_it" and "not worth it" in result["sentences"][0]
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


def test_the_link_to_measure_is_the_one_in_doubt(tmp_path):
    place_m, a, b, gain_db = correlated_floor(0, nodes=8)
    place_m[0] = [130, 15, 0]
    words = write_floor(tmp_path, place_m, a[a > 0], b[a > 0], gain_db[a > 0])
    result = assessed(*words, *LIGHT, "radio=wifi6")
    assert result["links_to_measure"][0] == ["m0", "ES"]
    assert all("m0" in link for link in result["links_to_measure"])


def test_an_interval_holds_nine_further_draws_in_ten():
    values = np.random.default_rng(0).lognormal(size=(3000, 21))
    held = [(own := interval(row[1:]))["low"] < row[0] < own["high"] for row in values]
    close(np.mean(held), 0.9, 0.02)


def test_a_long_cluttered_floor_gets_relays_and_a_page(tmp_path, page):
    names = [*HOSTILE, "f", "g", "h"]
    rows = [(name, 20 + 22 * n, 15 * (n % 2)) for n, name in enumerate(names)]
    with (tmp_path / "floor.csv").open("w", newline="") as file:
        csv.writer(file).writerows([("name", "x_m", "y_m"), ("ES", 0, 0), *rows])
    words = (
        "network.layout=floor.csv radio=wifi6 assess.draws=20 out=o json=true radio.sleep_w=0.001"
    )
    done = relayfl("assess", "+experiment=factory", *LIGHT, *words.split(), cwd=tmp_path)
    assert done.returncode == 0 and "planning: 10/10" in done.stderr, done.stderr
    result = json.loads(done.stdout)
    served = {name: option["served"]["value"] for name, option in result["options"].items()}
    assert result["verdict"] == "relays" and served["one_hop"] + 1 < served["moved_es"]
    assert 50 < result["options"]["moved_es"]["es_m"][0] < 140
    assumed = {key for each in result["assumptions"] for key in each["keys"]}
    assert "radio.efficiency" in assumed and not assumed & {"radio.sleep_w", "cpu.static_w"}

    page.goto((tmp_path / "o/assess.html").as_uri())
    assert page.inner_text("h1") == "Relays are worth it here."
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
    done = relayfl("assess", word, cwd=tmp_path)
    assert done.returncode == 2 and message in done.stderr and not list(tmp_path.iterdir())
