"""The boards against published measurements, and the chips against their datasheets."""

import numpy as np
import pytest
import torch
from composing import compose_settings
from helpers import close
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torchvision import models

from client.training import batches_by_epoch
from common.errors import InputError
from common.learning.models.counting import count
from common.settings import Train
from common.settings.hardware import Cpu
from common.settings.quantities import watts
from common.wireless.modem import drawn_power_w
from common.wireless.processors import Work, batch_count, board_s
from server.round.scenario import load_scenario


def cnn():
    blocks = [(nn.Conv2d(*sizes, 5), nn.ReLU(), nn.MaxPool2d(2)) for sizes in ((1, 32), (32, 64))]
    dense = nn.Linear(1024, 2048), nn.ReLU(), nn.Linear(2048, 62)
    return nn.Sequential(*blocks[0], *blocks[1], nn.Flatten(), *dense)


def dense():
    return nn.Sequential(nn.Linear(29, 64), nn.Linear(64, 32), nn.Linear(32, 11))


def work_of(build, shape, head_only=False):
    with torch.device("meta"):
        module, inputs = build(), torch.zeros(2, *shape)
    for parameter in list(module.parameters())[:-2] if head_only else ():
        parameter.requires_grad_(False)
    found = count(module, lambda: module(inputs).sum().backward())
    weights = sum(p.numel() for p in module.parameters() if p.requires_grad)
    return Work(found.flops / 2, found.map_values / 2, weights)


def board(name):
    return compose_settings([f"cpu={name}"]).cpu


def assert_within(factor, found, measured):
    assert measured / factor <= found <= measured * factor


@pytest.mark.parametrize(
    ("name", "samples", "seconds", "joules"),
    [
        ("pi4", 4380, 98.2, 428),
        ("pi4", 8760, 170.0, 761),
        ("pi4", 13140, 259.9, None),
        ("jetson_nano", 4380, 13.1, 57),
        ("jetson_nano", 8760, 32.8, None),
        ("jetson_xavier", 4370, 10.6, 78),
        ("jetson_xavier", 13090, 43.1, None),
    ],
)
def test_an_epoch_of_a_small_cnn(name, samples, seconds, joules):
    """From the logs of AndAgio/EneA-FL, with batches of 10."""
    cpu = board(name)
    found_s = board_s(cpu, work_of(cnn, (1, 28, 28)), samples, samples / 10)
    assert_within(1.5, found_s, seconds)
    if joules:
        assert_within(1.5, found_s * cpu.power_w, joules)


def test_a_small_dense_network_takes_the_fixed_time():
    """Those logs' loop grows slower with an epoch's length, so two lengths give the true time."""
    short_s, long_s = 45.3 / 2071, 162.9 / 4142
    assert_within(1.5, board_s(board("pi4"), work_of(dense, (29,)), 10, 1), 2 * short_s - long_s)


@pytest.mark.parametrize(
    ("build", "head_only", "pi4_s", "pi5_s"),
    [
        (models.resnet18, False, 10.92, 5.84),
        (models.resnet50, False, 32.63, 16.11),
        (models.mobilenet_v2, False, 15.27, 7.22),
        (models.mobilenet_v3_small, False, None, 2.37),
        # The presets were not fitted to these.
        (models.resnet18, True, 3.93, 2.08),
        (models.mobilenet_v2, True, 6.72, 3.48),
    ],
)
def test_a_batch_of_an_image_model(build, head_only, pi4_s, pi5_s):
    """From jafermarq/federated-embedded-vision, with batches of 16."""
    work = work_of(build, (3, 224, 224), head_only)
    for name, measured_s in (("pi4", pi4_s), ("pi5", pi5_s)):
        if measured_s:
            assert_within(1.5, board_s(board(name), work, 16, 1), measured_s)


def test_a_pi_5_is_about_twice_as_fast_on_any_work():
    for work in (Work(0), Work(1e12), Work(0, map_values=1e9), Work(0, weights=10**9)):
        assert 1.7 < board_s(board("pi4"), work, 1, 1) / board_s(board("pi5"), work, 1, 1) < 2.2


@given(st.integers(1, 200), st.integers(1, 40))
def test_batches_are_counted_as_they_are_trained(samples, size):
    batches = list(batches_by_epoch(samples, Train(batch_size=size, epochs=1), 0, 1, 0))
    assert batch_count(np.array([samples]), size) == len(batches)


def test_a_model_that_does_not_fit_is_refused_with_both_sizes(small):
    words = [*small, "cpu=pi4", "cpu.memory_bytes=512e3"]
    with pytest.raises(
        InputError, match=r"at least [\d.]+ MB, and cpu=pi4 has 512 kB. Lower train"
    ):
        load_scenario(compose_settings(words))
    assert load_scenario(compose_settings([*words, "train.batch_size=2"])).cycles.all()
    with pytest.raises(InputError, match="smaller model"):
        load_scenario(compose_settings([*words, "train.batch_size=2", "model.hidden=512"]))


def test_a_speed_of_the_users_own_replaces_the_factorys_board_whole():
    own = "cpu.samples_per_s=400", "cpu.power_w=0.5"
    assert compose_settings(["+experiment=factory", *own]).cpu == Cpu(
        samples_per_s=400, power_w=0.5
    )
    assert compose_settings(["+experiment=factory", "cpu.flops_per_cycle=null"]).cpu == Cpu()
    assert compose_settings(["+experiment=factory", "cpu=paper"]).cpu == Cpu()
    assert compose_settings(["+experiment=factory", "cpu.name=pi5"]).cpu == board("pi5")
    with pytest.raises(InputError, match="cpu=pi5 has its own speed"):
        compose_settings(["cpu=pi5", "cpu.flops_per_cycle=8"])


def test_a_board_warns_of_a_clocks_keys_and_gets_the_time_that_it_needs(caplog):
    assert compose_settings(["cpu=pi4", "cpu.static_w=1"]).round_deadline_s == "auto"
    assert "No effect with cpu=pi4: cpu.static_w" in caplog.text
    assert compose_settings(["cpu=pi4", "round_deadline_s=0.12"]).round_deadline_s == 0.12


@pytest.mark.parametrize(
    ("name", "volts", "milliamps"),
    [
        ("esp32c6", 3.3, {16.5: 252, 18.5: 280, 19.5: 300}),
        ("nrf52840", 3, {-20: 4.3, -8: 4.9, 0: 6.4, 4: 11.2, 8: 16.4}),  # with the clocks
    ],
)
def test_a_chip_draws_its_datasheets_currents(name, volts, milliamps):
    radio = compose_settings([f"radio={name}"]).radio
    drawn_w = [drawn_power_w(watts(dbm), radio) for dbm in milliamps]
    close(drawn_w, volts * np.array(list(milliamps.values())) / 1e3, 0.15)
    assert radio.max_power_dbm == max(milliamps)
