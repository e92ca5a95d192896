"""Build variants of a scenario, with other plausible values for what the user did not give."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

import numpy as np

from common.settings import changed
from common.wireless.channel.pathloss import between_machines
from common.wireless.floor.obstacles import Walls
from common.wireless.floor.walls import MATERIALS
from common.wireless.site import with_survey_fit
from relayfl.config.compose import compose_settings
from server.round.scenario import Scenario

TOPICS = {
    "survey": "the survey's transmit power (channel.tx_power_dbm)",
    "walls": "the walls (network.walls)",
    "materials": "the walls' true loss (their loss_db, or a survey)",
    "radio": "the radio's receiver (radio=)",
    "draws": "the radio's power draws (radio=)",
    "hall": "the hall's clutter (channel=, or a survey)",
    "model": "the update's size (model.function)",
    "processor": "the processor (cpu=)",
}
"""These are the things that the user could find out, with the easiest first."""
_HALLS = {"inf_sl": "a sparsely filled hall", "dual_slope": "a harsher hall"}
# A preset that is no chip stands for these.
_CHIPS = {
    "generic": ("esp32c6", "nrf52840"),
    "shannon": ("esp32c6", "nrf52840"),
    "wifi6": ("esp32c6",),
    "ieee802154": ("nrf52840",),
}
_WALLS_APART_M = 15
_DRAW_KEYS = {"radio.efficiency", "radio.transmit_circuit_w", "radio.receive_circuit_w"}
_SIZE_KEYS = ("model.function", "uplink.payload_bits")
_SPEED_KEYS = ("cpu.name", "cpu.samples_per_s", "cpu.flops_per_s", "cpu.flops_per_cycle")


@dataclass(frozen=True)
class Variant:
    topic: str
    change: str
    """This describes the change, in words that can follow "with"."""
    scenario: Scenario


def with_offset(scenario: Scenario, offset_db: float) -> Scenario:
    """Return the scenario with `offset_db` added to the gain of every link."""
    return replace(scenario, site=replace(scenario.site, offset_db=offset_db))


def variants(scenario: Scenario, given: Collection[str], radio: str | None) -> Iterator[Variant]:
    """Yield the variants to try. `given` holds the user's keys, and `radio` names the preset."""
    trace = scenario.site.trace
    if trace and trace.assumes_power:
        for power_dbm in (10, 20):
            change = f"a survey sent at {power_dbm} dBm"
            yield Variant("survey", change, with_offset(scenario, -power_dbm))
    yield from _building_variants(scenario, given)
    if scenario.site.has_rates:
        if not _DRAW_KEYS.intersection(given):
            for chip in _CHIPS.get(radio or "", ()):
                change = f"the draws of radio={chip}"
                yield Variant("draws", change, _with_chip(scenario, chip, given))
    elif not {"radio.rates", "radio.noise_figure_db"}.intersection(given):
        yield Variant("radio", "a receiver or antenna 6 dB worse", with_offset(scenario, -6))
        yield Variant("radio", "a receiver or antenna 3 dB better", with_offset(scenario, 3))
        for chip in _CHIPS.get(radio or "", ()):
            yield Variant("radio", f"radio={chip}", _with_chip(scenario, chip, given))
    if not any(key in given for key in _SIZE_KEYS):
        yield Variant("model", "updates of a tenth of the size", _with_size(scenario, 0.1))
        yield Variant("model", "updates of ten times the size", _with_size(scenario, 10))
    equipment = scenario.site.floor.equipment
    all_named = bool(equipment) and all(each.cpu for each in equipment.values())
    if not (all_named or any(key in given for key in _SPEED_KEYS)):
        for factor, words in ((0.1, "ten times as fast"), (3, "a third as fast")):
            faster = replace(scenario, cycles=scenario.cycles * factor)
            yield Variant("processor", f"a processor {words}", faster)


def _building_variants(scenario: Scenario, given: Collection[str]) -> Iterator[Variant]:
    """Yield variants of the walls and the hall, unless a survey has measured their effect."""
    site, channel = scenario.site, scenario.settings.channel
    if site.trace and (site.survey is None or site.survey.fit):
        return
    walls = site.floor.walls
    if walls:
        for factor, words in ((0.5, "half"), (1.5, "1.5 times")):
            by_material = np.where(walls.has_material, factor, 1)
            fixed_db, per_ghz = walls.fixed_db * by_material, walls.db_per_ghz * by_material
            scaled = replace(walls, fixed_db=fixed_db, db_per_ghz=per_ghz)
            if walls.has_material.any():
                change = f"walls that take {words} their material's loss"
                yield Variant("materials", change, _in_building(scenario, scaled, {}))
    elif scenario.settings.network.layout:
        change = f"a heavy wall every {_WALLS_APART_M} m"
        yield Variant("walls", change, _in_building(scenario, _grid_of_walls(scenario), {}))
    key = "channel.hall" if site.survey else "channel.name"
    if key not in given:
        now = channel.hall if site.survey else between_machines(channel).name
        for hall, words in _HALLS.items():
            if hall != now:
                yield Variant("hall", words, _in_building(scenario, walls, {key: hall}))


def _grid_of_walls(scenario: Scenario) -> Walls:
    points_m = scenario.site.floor.places[:, :2]
    (left, bottom), (right, top) = points_m.min(axis=0) - 1, points_m.max(axis=0) + 1
    first_m = _WALLS_APART_M / 2
    xs_m = np.arange(left + first_m, right + first_m, _WALLS_APART_M)
    ys_m = np.arange(bottom + first_m, top + first_m, _WALLS_APART_M)
    ends = [((x, bottom), (x, top)) for x in xs_m] + [((left, y), (right, y)) for y in ys_m]
    ones, (fixed_db, db_per_ghz) = np.ones(len(ends)), MATERIALS["heavy"]
    return Walls(np.array(ends), fixed_db * ones, db_per_ghz * ones, np.nan * ones, ones > 0)


def _in_building(scenario: Scenario, walls: Walls | None, changes: dict[str, str]) -> Scenario:
    site, settings = scenario.site, changed(scenario.settings, changes)
    site = replace(site, floor=replace(site.floor, walls=walls))
    if site.survey and site.whole:
        whole = replace(site.whole, floor=replace(site.whole.floor, walls=walls))
        site = with_survey_fit(replace(site, whole=whole), settings)
    return replace(scenario.with_settings(settings), site=site)


def _with_chip(scenario: Scenario, chip: str, given: Collection[str]) -> Scenario:
    preset, settings = compose_settings([f"radio={chip}"]), scenario.settings
    channel = settings.channel
    if "channel.carrier_ghz" not in given:
        channel = replace(channel, carrier_ghz=preset.channel.carrier_ghz)
    settings = replace(settings, radio=preset.radio, channel=channel)
    return scenario.with_settings(settings)


def _with_size(scenario: Scenario, factor: float) -> Scenario:
    def scaled(bits: int) -> int:
        return int(np.ceil(factor * bits))

    return replace(
        scenario,
        payload_bits=scaled(scenario.payload_bits),
        downlink=tuple(each._replace(bits=scaled(each.bits)) for each in scenario.downlink),
        catch_up_bits=scaled(scenario.catch_up_bits),
    )
