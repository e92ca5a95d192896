import numpy as np
import pytest
from helpers import NOISE_W, close, configured, drawn
from scipy import stats

from common.randomness import uniform
from common.settings import Channel
from common.wireless.channel.pathloss import los_probability, path_loss_db
from common.wireless.channel.propagation import fading, mean_gain
from common.wireless.site import load_site
from common.wireless.sounding import sound
from server.round.planning import plan_round
from server.round.scenario import load_scenario

LINKS = np.arange(40_000)


@pytest.mark.parametrize(
    ("name", "los", "expected_db"),
    [
        ("inf_los", True, [50.84, 72.34, 93.84]),
        ("inf_dl", True, [50.84, 72.34, 93.84]),
        ("inf_sl", False, [53.0, 78.5, 104.0]),
        ("inf_dl", False, [53.0, 78.5, 110.0]),
        # 41.98 dB at ten wavelengths (0.2998 m), then 32.6 or 39.3 dB a decade.
        ("dual_slope", True, [59.04, 91.64, 124.24]),
        ("dual_slope", False, [62.55, 101.85, 141.15]),
    ],
)
def test_path_loss_at_10_ghz(name, los, expected_db):
    loss_db = path_loss_db(np.array([0.0, 10, 100]), np.full(3, los), Channel(name=name))
    close(loss_db, expected_db, 1e-4)


@pytest.mark.parametrize(
    ("name", "distance_m", "expected"),
    [("inf_dl", 2.1827, 1 / np.e), ("inf_sl", 44.814, 1 / np.e), ("dual_slope", 7.5, 0.4375)],
)
def test_share_of_links_in_los(name, distance_m, expected):
    close(los_probability(np.array(distance_m), Channel(name=name)), expected)
    _, los = mean_gain(1, LINKS, np.array([distance_m, 0, 0]), Channel(name=name))
    close(los.mean(), expected, 0.02)


@pytest.mark.parametrize(("override_db", "expected_db"), [(None, 7.2), (3, 3)])
def test_shadowing_is_log_normal(override_db, expected_db):
    gain, _ = mean_gain(1, LINKS, np.array([100.0, 0, 0]), Channel(shadowing_db=override_db))
    assert stats.kstest(10 * np.log10(gain), stats.norm(-110, expected_db).cdf).pvalue > 0.001


@pytest.mark.parametrize(("los", "k"), [(True, 10**0.7), (False, 0)])
def test_fading_is_rician_with_unit_power(los, k):
    amplitude = np.abs(fading(2, LINKS, np.full(len(LINKS), los), 3, Channel()))
    law = stats.rice(np.sqrt(2 * k), scale=np.sqrt(0.5 / (k + 1)))
    assert stats.kstest(amplitude, law.cdf).pvalue > 0.001


@pytest.mark.parametrize("rho", [0.0, 0.8])
def test_fading_correlation_between_rounds(rho):
    first, third = (fading(0, LINKS, LINKS < 0, r, Channel(correlation=rho)) for r in (1, 3))
    close(np.mean(np.abs(first) ** 2), 1, 0.02)
    assert abs(np.mean(first * third.conj()) - rho**2) < 0.02


def test_neighbouring_keys_give_independent_numbers():
    grid = uniform(np.arange(300)[:, None], "test", np.arange(300))
    assert len(np.unique(grid)) == grid.size
    for one, other in ((grid[1:], grid[:-1]), (grid[:, 1:], grid[:, :-1]), (grid, grid.T)):
        assert abs(np.corrcoef(one.ravel(), other.ravel())[0, 1]) < 0.02


def test_links_are_reciprocal_and_do_not_depend_on_the_other_candidates():
    settings = configured(network__nodes=30)
    site, some = load_site(settings), np.array([3, 11, 29])
    whole = sound(site, np.arange(30), 4, settings).true_gain
    assert (whole[:, :-1] == whole[:, :-1].T).all()
    close(sound(site, some, 4, settings).true_gain, whole[np.ix_(some, [*some, -1])])
    assert (sound(site, np.arange(30), 5, settings).true_gain != whole).mean() > 0.9


def test_the_scheduler_does_not_change_the_draw():
    first, second = (drawn(scheduler__name=n, network__candidates=9)[0] for n in ("paper", "ideal"))
    assert (first.gain == second.gain).all() and (first.cycles == second.cycles).all()


def test_mmse_estimates_have_the_papers_moments(tmp_path):
    mean = 2 * NOISE_W / 0.1 / 5  # so that L_p · g^p · β = 2
    rows = "".join(f"S{n},ES,{10 * np.log10(mean)}\n" for n in range(400))
    (tmp_path / "links.csv").write_text("from,to,gain_db\n" + rows)
    settings = configured(
        channel__name="measured",
        channel__file=str(tmp_path / "links.csv"),
        csi__pilots=5,
        csi__pilot_power_dbm=20,
    )
    site = load_site(settings)
    soundings = [sound(site, np.arange(400), round_, settings) for round_ in range(1, 11)]
    close(soundings[0].error_gain[:, -1], mean / 3)
    close(np.mean([s.estimated_gain[:, -1] for s in soundings]), mean - mean / 3, 0.04)


def test_many_pilots_approach_the_true_channel_and_cost_slot_time():
    perfect, (estimated, _) = drawn()[0], drawn(csi__pilots=1000, csi__pilot_power_dbm=90)
    close(estimated.gain, perfect.gain, 1e-2)
    close(estimated.slot_s, 4e-3 - 50 * 1000 / 100e6)


def test_a_surface_adds_amplitude_in_proportion_to_its_elements():
    plain = np.sqrt(drawn()[0].gain)
    added = [
        np.sqrt(drawn(scheduler__name="ris", scheduler__ris_elements=n)[0].gain) - plain
        for n in (64, 128)
    ]
    assert (added[0][:, -1] > 0).all() and not added[0][:, :-1].any()
    close(np.median(added[1][:, -1] / added[0][:, -1]), 2, 0.1)


def test_loss_rate_matches_the_closed_form_on_rayleigh_links(tmp_path):
    rho, margin = 0.7, 10**0.3
    rows = "".join(f"S{n},60,{n}\n" for n in range(40))
    (tmp_path / "floor.csv").write_text("name,x_m,y_m\nES,0,0\n" + rows)
    scenario = load_scenario(
        configured(
            network__layout=str(tmp_path / "floor.csv"),
            scheduler__name="one_hop",
            uplink__payload_bits=1,
            uplink__packet_loss=True,
            uplink__fade_margin_db=3,
            channel__correlation=rho,
            csi__age_rounds=1,
        )
    )
    lost = np.mean([plan_round(scenario, number).lost for number in range(1, 400, 2)])
    # P(|h|² < |h_old|² / margin) for jointly Gaussian h and h_old.
    close(lost, (1 - (margin - 1) / np.sqrt((margin + 1) ** 2 - 4 * rho**2 * margin)) / 2, 0.06)


def test_nothing_is_lost_under_perfect_csi():
    assert not plan_round(load_scenario(configured(uplink__packet_loss=True)), 1).lost.any()


def test_share_of_late_nodes_follows_the_guard_time():
    scenario = load_scenario(
        configured(scheduler__name="ideal", stragglers__mean_delay_ms=10, stragglers__guard_ms=10)
    )
    close(np.mean([plan_round(scenario, n).late for n in range(1, 101)]), 1 / np.e, 0.06)
