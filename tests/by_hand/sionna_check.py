"""Our Indoor Factory beside Sionna's. Not part of `make test`, as relayfl does not need Sionna.

pip install sionna-no-rt
python -m pytest -s tests/by_hand/sionna_check.py
"""

import numpy as np
import pytest
import torch
from helpers import close
from sionna.phy import config
from sionna.phy.channel.tr38901 import InFScenario, LSPGenerator, PanelArray

from common.settings import Channel
from common.wireless.channel.pathloss import los_probability, path_loss_db
from common.wireless.channel.propagation import gains_to

HALLS = {"sl": 1.5, "dl": 1.5, "sh": 8.0, "dh": 8.0}  # the ES's height in each
DRAWS = 6000


def sionna(hall, ghz, places_m, los, draws=1):
    config.seed, options = 0, {"precision": "double"}
    array = PanelArray(1, 1, "single", "V", "omni", ghz * 1e9, **options)
    scenario = InFScenario(ghz * 1e9, hall, array, array, "uplink", (600, 600, 10), **options)
    scenario.set_spatial_consistency_enabled(True)
    nodes = torch.tensor(places_m).repeat(draws, 1, 1)
    es = torch.tensor([[0, 0, HALLS[hall]]]).double().repeat(draws, 1, 1)
    indoors = torch.ones(nodes.shape[:2], dtype=torch.bool)
    scenario.set_topology(nodes, es, 0 * nodes, 0 * es, 0 * nodes, indoors, los)
    return scenario


@pytest.mark.parametrize("ghz", [2.4, 10, 28])
@pytest.mark.parametrize("hall", HALLS)
def test_path_loss_and_los_probability(hall, ghz):
    ground_m, channel = np.geomspace(1, 300, 40), Channel(name=f"inf_{hall}", carrier_ghz=ghz)
    places_m, rise_m = np.c_[ground_m, 0 * ground_m, np.full(40, 1.5)], HALLS[hall] - 1.5
    for los in (True, False):
        theirs = sionna(hall, ghz, places_m, los)
        ours_db = path_loss_db(np.hypot(ground_m, rise_m), np.full(40, los), channel)
        close(ours_db, theirs.basic_pathloss[0, 0], 1e-9)
    ours = los_probability(ground_m, channel, 1.5, rise_m)
    close(np.log(ours), theirs.los_probability[0, 0].log(), 1e-4)


@pytest.mark.parametrize("hall", ["dl", "dh"])
def test_shadowing_and_its_correlation(hall):
    places_m = np.array([[100, y, 1.5] for y in (0, 1, 3, 6, 10, 20, 40)])
    generator = LSPGenerator(sionna(hall, 10, places_m, False, DRAWS))
    generator.topology_updated_callback()
    theirs_db = 10 * generator().sf[:, 0].log10().numpy()
    channel, es_m = Channel(name=f"inf_{hall}", shadowing_correlation_m=10), [0, 0, HALLS[hall]]
    gain, _ = gains_to(
        np.arange(DRAWS)[:, None], np.arange(7), places_m, -1, np.array(es_m), channel
    )
    ours_db = 10 * np.log10(gain)
    apart = np.abs(np.corrcoef(ours_db.T) - np.corrcoef(theirs_db.T)).max()
    print(f"{hall}: correlations at most {apart:.3f} apart")
    assert apart < 0.06
    close(ours_db.std(axis=0), theirs_db.std(axis=0), 0.05)


def test_the_los_states_correlation():
    places_m = np.array([[31, y, 1.5] for y in (0, 1, 3, 6, 10)])
    theirs = sionna("sl", 10, places_m, None, DRAWS).los[:, 0].numpy()
    channel, es_m = Channel(name="inf_sl", shadowing_correlation_m=10), np.array([0, 0, 1.5])
    _, ours = gains_to(np.arange(DRAWS)[:, None], np.arange(5), places_m, -1, es_m, channel)
    apart = np.abs(np.corrcoef(ours.T) - np.corrcoef(theirs.T)).max()
    print(f"LOS: correlations at most {apart:.3f} apart")
    assert apart < 0.06
