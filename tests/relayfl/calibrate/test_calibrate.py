import json
import time
from types import SimpleNamespace

import pytest
import yaml
from composing import compose_settings
from helpers import cli, close

from common.errors import InputError
from common.state.manifest import Manifest
from relayfl.calibrate import meters, timing
from relayfl.calibrate.meters import Meter, find_meter
from relayfl.cli import calibrate

RAPL = "class/powercap/intel-rapl:0"


def system(root, folder, **files):
    (root / folder).mkdir(parents=True, exist_ok=True)
    for name, text in files.items():
        (root / folder / name).write_text(f"{text}\n")
    return root


@pytest.mark.parametrize(
    ("folder", "files", "watts"),
    [
        ("class/hwmon/h", {"in1_label": "VDD_IN", "in1_input": 5000, "curr1_input": 1400}, 7),
        ("bus/iio/devices/d", {"rail_name_0": "POM_5V_IN", "in_power0_input": 4200}, 4.2),
        ("class/power_supply/B", {"status": "Discharging", "power_now": 9_000_000}, 9),
        (
            "class/power_supply/B",
            {"status": "Discharging", "voltage_now": 4_000_000, "current_now": -500_000},
            2,
        ),
        ("class/power_supply/B", {"status": "Charging", "power_now": 9_000_000}, None),
        (
            "class/power_supply/B",
            {"status": "Discharging", "power_now": 9, "scope": "Device"},
            None,
        ),
        ("class/hwmon/h", {"in1_label": "VDD_SOC", "in1_input": 5000, "curr1_input": 100}, None),
        (RAPL, {"name": "package-0", "energy_uj": 5, "max_energy_range_uj": 99}, None),  # stuck
    ],
)
def test_power_is_read_where_the_system_offers_it(folder, files, watts, tmp_path):
    meter = find_meter(system(tmp_path, folder, **files))
    assert (meter and meter.mean_w(lambda: None)) == pytest.approx(watts)


def test_an_energy_counter_that_wraps(tmp_path, monkeypatch):
    root = system(tmp_path, RAPL, name="package-0", energy_uj=9_000_000, max_energy_range_uj=10**7)
    now_s = iter([0, 0.5])
    clock = SimpleNamespace(
        monotonic=lambda: next(now_s), sleep=lambda _: system(root, RAPL, energy_uj=2_000_000)
    )
    monkeypatch.setattr(meters, "time", clock)
    close(meters._rapl_w([root / RAPL]), 6)


@pytest.mark.parametrize("size", [1, 32])
def test_a_batchs_fixed_time_is_told_from_its_samples(size, small, monkeypatch):
    trainer = timing.Trainer(Manifest(compose_settings([*small, f"train.batch_size={size}"])))
    monkeypatch.setattr(trainer, "round_s", lambda size, n: 0.002 + n * (0.004 + size * 0.001))
    speed = trainer.speed(seconds=0)
    sample_s = trainer.flops / speed["flops_per_s"]
    close([speed["setup_s"], speed["batch_s"], sample_s], [0.002, 0.004, 0.001])


def test_watts_are_measured_or_given_and_never_guessed():
    state = SimpleNamespace(watts=2.0)

    def keep_busy(seconds):
        state.watts = 5.0
        time.sleep(0.01)

    trainer, request = SimpleNamespace(keep_busy=keep_busy), calibrate.CalibrateOptions("a", 0.01)
    meter = SimpleNamespace(name="a rail", is_whole_device=True)
    meter.mean_w = lambda action: action() or state.watts
    found = calibrate._draws_w(trainer, calibrate.KnownFigures(), meter, request)
    assert found == ({"power_w": 5, "idle_w": 2}, "a rail")
    with pytest.raises(InputError, match=r"none is guessed.*cpu\.power_w"):
        calibrate._draws_w(trainer, calibrate.KnownFigures(), None, request)
    with pytest.raises(InputError, match="exceeds"):
        calibrate._draws_w(
            trainer, calibrate.KnownFigures(idle_w=9), Meter("m", lambda: 3), request
        )


def test_the_file_prices_a_plan_and_is_never_overwritten(small, tmp_path):
    words = *small, "+experiment=factory", "cpu.power_w=3", "calibrate.seconds=0.1", "out=my conf"
    done = cli("calibrate", *words, cwd=tmp_path)
    assert done.returncode == 0 and "cpu=calibrated" in done.stdout, done.stderr
    cpu = yaml.safe_load((tmp_path / "my conf/cpu/calibrated.yaml").read_text())
    assert (cpu["power_w"], cpu["idle_w"]) == (3, 0)  # and not the factory's board's
    assert cli("calibrate", *words, cwd=tmp_path).returncode == 2

    words = "--config-dir", "my conf", "cpu=calibrated", *small, "json=true", "network.nodes=1"
    words += "data.min_samples=64", "data.max_samples=64"
    done = cli("plan", *words, cwd=tmp_path)
    busy_s = cpu["setup_s"] + 2 * cpu["batch_s"] + 64 * cpu["timed_flops"] / cpu["flops_per_s"]
    close(json.loads(done.stdout)["compute_energy_j"], 3 * busy_s, 1e-3)
    assert "calibrate again" not in done.stderr
    assert "calibrate again" in cli("plan", *words, "model.conv2=4", cwd=tmp_path).stderr
