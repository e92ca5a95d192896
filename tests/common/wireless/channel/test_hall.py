"""Correlated shadowing, a raised ES and wideband fading, against independent calculations."""

import numpy as np
import pytest
from helpers import close, configured
from scipy import stats

from common.errors import InputError
from common.settings import Channel
from common.wireless.channel.field import link_field
from common.wireless.channel.pathloss import los_probability, path_loss_db
from common.wireless.channel.propagation import fading, gains_to
from common.wireless.site import load_site
from common.wireless.sounding import sound
from relayfl.studies.outage import direct_gains

SEEDS = np.arange(4000)[:, None]
REAL = {"channel__shadowing_correlation_m": 10, "channel__delay_spread_ns": 55}


def test_links_covary_by_the_distances_of_both_ends():
    places = np.array([[0, 0, 0], [3, 4, 0], [0, 9, 12], [30, 0, 0], [34, 0, 0], [200, 0, 0.0]])
    values = link_field(SEEDS, "test", places, places, 10)
    rho = np.exp(-np.linalg.norm(places[:, None] - places, axis=-1) / 10)
    a, b = np.triu_indices(len(places), 1)
    covariance = rho[np.ix_(a, a)] * rho[np.ix_(b, b)] + rho[np.ix_(a, b)] * rho[np.ix_(b, a)]
    expected = covariance / np.sqrt(np.outer(*[covariance.diagonal()] * 2))
    assert np.abs(np.cov(values[:, a, b].T) - expected).max() < 0.08
    assert np.abs(values - values.swapaxes(1, 2)).max() < 1e-9
    assert stats.kstest(values[:, 0, 1], "norm").pvalue > 0.001


def test_los_keeps_its_probability_and_neighbours_share_it():
    places, es = np.array([[31.0, 0, 0], [31, 2, 0]]), np.zeros(3)
    channel = Channel(name="inf_sl", shadowing_correlation_m=10)
    _, los = gains_to(SEEDS, np.arange(2), places, -1, es, channel)
    close(los.mean(), 0.5, 0.05)
    # Two normal values of correlation ρ are both below zero with this probability.
    close(los.all(axis=1).mean(), 0.25 + np.arcsin(np.exp(-2 / 5)) / (2 * np.pi), 0.06)


@pytest.mark.parametrize("hall", ["inf_dl", "inf_dh", "dual_slope"])
def test_a_link_depends_only_on_the_seed_and_its_ends(hall):
    settings = configured(network__nodes=30, channel__name=hall, seed=2, **REAL)
    site, some = load_site(settings), np.array([3, 11, 29])
    whole = sound(site, np.arange(30), 1, settings).true_gain
    assert (whole[:, :-1] == whole[:, :-1].T).all()
    close(sound(site, some, 1, settings).true_gain, whole[np.ix_(some, [*some, -1])])
    close(direct_gains(settings, range(4))[2], whole[:, -1])


@pytest.mark.parametrize(
    ("name", "loss_db", "range_m"),
    [("inf_sh", 98.4, 44.814 * 6.5 / 0.5), ("inf_dh", 97.43, 2.1827 * 6.5 / 4.5)],
)
def test_a_raised_es_by_hand(name, loss_db, range_m):
    channel = Channel(name=name)
    close(path_loss_db(np.array(100.0), np.array(False), channel), loss_db)
    close(los_probability(np.array(range_m), channel, 1.5, 6.5), 1 / np.e)
    assert los_probability(np.array(500.0), channel, 7, 1) == 1


@pytest.mark.parametrize(("high", "low"), [("inf_sh", "inf_sl"), ("inf_dh", "inf_dl")])
def test_machines_stay_low_under_a_raised_es(high, low):
    raised, level = (configured(channel__name=name) for name in (high, low))
    assert load_site(raised).floor.position_m[[0, -1], 2].tolist() == [1.5, 8]
    gains = [sound(load_site(s), np.arange(50), 1, s).true_gain for s in (raised, level)]
    close(gains[0][:, :-1], gains[1][:, :-1])
    assert np.median(gains[0][:, -1] / gains[1][:, -1]) > 1.5


def test_a_layouts_heights_must_suit_the_hall(tmp_path, caplog):
    path = tmp_path / "floor.csv"
    settings = configured(channel__name="inf_dh", network__layout=str(path))
    path.write_text("name,x,y\nES,0,0\nA,9,9")
    assert load_site(settings).floor.position_m[:, 2].tolist() == [1.5, 8]
    assert "no heights" in caplog.text
    path.write_text("name,x,y,z\nES,0,0,4\nA,9,9,1")
    with pytest.raises(InputError, match=r"above the clutter, at 6 m.* channel=inf_dl"):
        load_site(settings)


@pytest.mark.parametrize("k", [0, 10**0.7])
@pytest.mark.parametrize("bandwidth_hz", [2e6, 20e6, 100e6])
def test_wideband_gain_is_that_of_a_tapped_delay_line(bandwidth_hz, k):
    """400 taps of exponentially falling power; the gain is the mean of |H|² over 128 tones."""
    rng, links = np.random.default_rng(0), 6000
    delay_s = (np.arange(400) + 0.5) * 55e-9 / 50
    power = np.exp(-delay_s / 55e-9) / np.exp(-delay_s / 55e-9).sum()
    taps = (rng.normal(size=(links, 400, 2)) @ [1, 1j]) * np.sqrt(power / 2)
    tones_hz = (np.arange(128) - 63.5) * bandwidth_hz / 128
    response = np.sqrt(k) + taps @ np.exp(-2j * np.pi * np.outer(delay_s, tones_hz))
    expected = np.mean(np.abs(response) ** 2, axis=1) / (k + 1)

    channel, los = Channel(delay_spread_ns=55), np.full(links, k > 0)
    found = np.abs(fading(0, np.arange(links), los, 1, channel, bandwidth_hz)) ** 2
    assert stats.ks_2samp(found, expected).pvalue > 0.001
    close([found.mean(), found.std()], [1, expected.std()], 0.05)


@pytest.mark.parametrize(("rho", "rounds"), [(0.8, (1, 2)), (0.8, (-1, 1)), (0.99, (1000, 1031))])
def test_wideband_fading_keeps_its_memory_between_rounds(rho, rounds):
    channel, links = Channel(delay_spread_ns=55, correlation=rho), np.arange(8000)
    first, second = (np.abs(fading(0, links, links < 0, r, channel, 20e6)) ** 2 for r in rounds)
    close(np.corrcoef(first, second)[0, 1], rho ** (2 * np.ptp(rounds)), 0.07)
    close([first.mean(), second.mean()], 1, 0.03)


@pytest.mark.parametrize("scheduler", ["optimal", "ris_64"])
def test_a_run_in_a_real_hall(scheduler, play):
    words = "channel=inf_dh", "channel.shadowing_correlation_m=10", "channel.delay_spread_ns=55"
    folder = play(*words, f"scheduler={scheduler}", "csi.pilots=10")
    assert [row["participants"] for row in folder.rows("rounds")] == [6, 6]
