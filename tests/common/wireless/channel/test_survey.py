"""A partial survey: the fit, the draws, and what is kept."""

import csv
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, close, configured
from surveys import correlated_floor, write_floor

import relayfl
from common.errors import InputError
from common.settings import Channel
from common.wireless.channel import survey as partial
from common.wireless.channel.kriging import Kriging
from common.wireless.floor import Floor, numbered
from common.wireless.site import load_site

MEASURED = ROOT.parent / "shared" / "measured"


def held_out(place_m, a, b, gain_db, known, draws=39):
    """The error over that of a least-squares line, the 90% intervals' coverage, and the fit."""
    kriging = Kriging(
        Floor(numbered(len(place_m) - 1), place_m), a[known], b[known], gain_db[known], Channel()
    )
    drawn_db = np.array([kriging.gains_db(seed)[a, b] for seed in range(draws)])
    close(drawn_db[0, known], gain_db[known], 1e-7)
    decades = np.log10(np.linalg.norm(place_m[a] - place_m[b], axis=1).clip(1))
    line_db = np.polyval(np.polyfit(decades[known], gain_db[known], 1), decades)
    errors_db = [
        np.sqrt(np.mean((db - gain_db)[~known] ** 2)) for db in (drawn_db.mean(0), line_db)
    ]
    low, high = np.quantile(drawn_db, [0.05, 0.95], axis=0, method="weibull")
    covered = np.mean(((low < gain_db) & (gain_db < high))[~known])
    return errors_db[0] / errors_db[1], covered, kriging.fit, errors_db[0]


def site_in(folder, **changes):
    files = {"network__layout": f"{folder}/layout.csv", "channel__file": f"{folder}/links.csv"}
    return load_site(configured(channel__name="survey", **files, **changes))


def test_a_sixth_of_the_links_predicts_the_rest():
    results = []
    for seed in range(6):
        place_m, a, b, gain_db = correlated_floor(seed)
        known = np.random.default_rng(seed).permutation(len(a)) < len(a) // 6
        results.append(held_out(place_m, a, b, gain_db, known))
    ratios, coverages, fits, errors_db = zip(*results, strict=True)
    assert np.mean(ratios) < 0.75 and 0.85 < np.mean(coverages) < 0.95
    close(np.mean([fit.exponent for fit in fits]), 2.2, 0.2)
    close(np.median([fit.range_m for fit in fits]), 10, 0.4)
    close(np.mean([fit.error_db for fit in fits]), np.mean(errors_db), 0.15)


def test_independent_links_are_predicted_no_worse_than_by_distance():
    place_m, a, b, gain_db = correlated_floor(0, nodes=25, range_m=0.01)
    ratio, covered, fit, _ = held_out(place_m, a, b, gain_db, np.arange(len(a)) % 3 == 0, 79)
    assert ratio < 1.03 and 0.85 < covered < 0.95 and (fit.range_m or 0) < 2


@pytest.mark.parametrize(("name", "count"), [("rti_basement", 15), ("ble_office", 60)])
def test_real_surveys(name, count):
    if not (MEASURED / name).is_dir():
        pytest.skip("other people's measurements are not part of the project")
    with (MEASURED / name / "layout.csv").open() as file:
        server = list(csv.reader(file))[1][0]
    site = site_in(MEASURED / name, channel__server=server)
    a, b = np.nonzero(np.triu(site.survey.measured, 1))
    gain_db = partial._pair_gains_db(site.survey.whole.trace)[a, b]
    splits = [np.random.default_rng(seed).permutation(len(a)) < count for seed in range(4)]
    assert np.mean([held_out(site.floor.position_m, a, b, gain_db, k)[0] for k in splits]) < 1.05


def test_measured_links_stay_and_the_others_change_with_the_seed_alone(tmp_path):
    place_m, a, b, gain_db = correlated_floor(1, nodes=12)
    words = write_floor(tmp_path, place_m, a[b == 12], b[b == 12], gain_db[b == 12])
    with (tmp_path / "links.csv").open("a") as file:
        file.write("m0,m1,-60\nm1,m0,-64\nm2,m3,-inf\n")
    first, later, other = (
        relayfl.gains([*words, more]) for more in ("seed=0", "round=9", "seed=1")
    )
    assert first.shape == (12, 13) and (first == later).all()
    for each in (first, other):
        close(each[:, -1], gain_db[b == 12])
        close([each[0, 1], each[1, 0], each[2, 3], each[3, 2]], [-60, -64, -np.inf, -np.inf])
    assert first[4, 5] == first[5, 4] != other[4, 5] and np.isfinite(first[4, 5:]).all()


@pytest.mark.parametrize(
    ("count", "words"),
    [
        (2, "from the hall, channel.hall=inf_dl"),
        (6, "from distance alone"),
        (30, "Cross-validated"),
    ],
)
def test_few_links_fall_back_and_say_so(count, words, tmp_path, caplog):
    place_m, a, b, gain_db = correlated_floor(2, nodes=12)
    write_floor(tmp_path, place_m, a[-count:], b[-count:], gain_db[-count:])
    with caplog.at_level("INFO"):
        site = site_in(tmp_path)
    assert words in caplog.text and f"{count} measured links, and {78 - count} drawn" in caplog.text
    assert np.count_nonzero(site.trace.gain(np.arange(12), 1)) == 12 * 12


def test_dead_links_do_not_flatter_the_fit():
    rng = np.random.default_rng(0)
    distance_m = 10 ** rng.uniform(0, 2, 3000)
    gain_db = -50 - 30 * np.log10(distance_m) + rng.normal(0, 6, 3000)
    features = np.c_[np.ones(3000), np.log10(distance_m)]
    filled_db = partial._uncensored(np.where(gain_db > -95, gain_db, -np.inf), features)
    close(np.polyfit(np.log10(distance_m), filled_db, 1), [-30, -50], 0.02)


def test_a_raised_es_does_not_vouch_for_the_links_between_machines(tmp_path):
    place_m, a, b, _ = correlated_floor(3, nodes=30, side_m=100)
    place_m[:, 2], place_m[-1, 2] = 1.5, 8
    hall = partial.FromHall(Floor(numbered(len(place_m) - 1), place_m), Channel(name="inf_dh"))
    true_db, to_es = hall.gains_db(0)[a, b], b == 30
    write_floor(tmp_path, place_m, a[to_es], b[to_es], true_db[to_es])
    predictor = site_in(tmp_path, channel__hall="inf_dh").survey.predictor
    drawn_db = np.mean([predictor.gains_db(seed)[a, b][~to_es] for seed in range(60)])
    assert abs(drawn_db - true_db[~to_es].mean()) < 4


def test_bad_surveys_are_refused(tmp_path, monkeypatch):
    words = write_floor(tmp_path, *correlated_floor(4, nodes=6))
    with pytest.raises(InputError, match=r"needs network\.layout"):
        relayfl.gains([words[0], words[2]])
    monkeypatch.setattr(partial, "MAX_LINKS", 20)
    with pytest.raises(InputError, match="21 measured links are over a survey's limit"):
        relayfl.gains(words)
    Path(tmp_path / "links.csv").write_text("from,to,gain_db\nm1,m22,-70\n")
    with pytest.raises(InputError, match=r"no position for 'm22' .* did you mean 'm2'"):
        relayfl.gains(words)


def test_plan_takes_gains_as_they_come():
    words = ["network.nodes=9", "scheduler=optimal", "channel=dual_slope", "seed=3", "round=2"]
    from relayfl.config.compose import compose_settings
    from relayfl.planning import plan_report
    from server.round.scenario import load_scenario

    direct = plan_report(load_scenario(compose_settings(words)))
    close(relayfl.plan(relayfl.gains(words), words)["energy_j"], direct["energy_j"], 1e-6)
