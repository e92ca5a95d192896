"""List what an assessment takes for granted, which is every value that the user did not give."""

from collections.abc import Collection, Iterator
from typing import Any

from common.settings import flat
from common.wireless.floor import Equipment
from common.wireless.site import ignored_keys
from common.wording import si
from server.round.scenario import Scenario

_RADIO = "max_power_dbm bandwidth_hz efficiency transmit_circuit_w receive_circuit_w sleep_w"


def assumptions(
    scenario: Scenario, given: Collection[str], rounds_per_day: float
) -> list[dict[str, Any]]:
    """Return each assumption with its topic, a sentence, and the keys that would change it.

    Keys that the user gave, or that have no effect on this floor, are left out.
    """
    values = flat(scenario.settings) | {"assess.rounds_per_day": rounds_per_day}
    idle, found = ignored_keys(scenario.settings, scenario.site.has_rates)[0], []
    for topic, text, keys in _topics(scenario):
        assumed = {key: values[key] for key in keys if key not in given and key not in idle}
        if assumed:
            found.append({"topic": topic, "text": text, "keys": assumed})
    return found


def _keys(group: str, names: str) -> list[str]:
    return [f"{group}.{name}" for name in names.split()]


def _topics(scenario: Scenario) -> Iterator[tuple[str, str, list[str]]]:
    settings = scenario.settings
    channel, radio, survey = settings.channel, settings.radio, scenario.site.survey
    if not (settings.network.layout or channel.from_file):
        text = "The machines and the ES stand at random places."
        yield "floor", text, _keys("network", "layout nodes length_m width_m")
    if settings.network.layout and not (settings.network.walls or channel.name == "measured"):
        yield "walls", "The floor is one open hall.", ["network.walls"]
    if not channel.from_file:
        text = "No link was measured: all come from a model of a typical hall."
        names = "file name carrier_ghz shadowing_correlation_m delay_spread_ns correlation"
        yield "hall", text, _keys("channel", names)
    else:
        text = "Links stay as measured or predicted, without fading. An RSSI was taken at the "
        yield "survey", text + "file's transmit power, or else at 0 dBm.", ["channel.tx_power_dbm"]
    if survey and not survey.fit:
        yield "hall", survey.account, _keys("channel", "hall carrier_ghz")
    if scenario.site.has_rates:
        text = "It sends at full power, at the measured rates. Its power draws are assumed: check "
        text += "them against your datasheet."
    elif radio.rates:
        text = "Its rates and power draws are a preset's. Check them against your datasheet."
    else:
        text = "It has no lowest rate, so distance only slows a machine down. Name yours with "
        text += "radio=esp32c6, nrf52840 or nr."
    yield "radio", text, _keys("radio", _RADIO)
    size = si(scenario.payload_bits, "bit")
    text = f"An update has {size}, and a machine trains on {scenario.samples.mean():.0f} samples."
    code = ["model.function"]
    if settings.data.name == "fashion_mnist":
        code.append("data.function")
    work = "train.steps" if settings.train.steps else "train.epochs"
    yield "model", text, [*code, "compression.method", work]
    equipment = [scenario.site.floor.equipment.get(name, Equipment()) for name in scenario.names]
    if not settings.cpu.samples_per_s and not all(each.cpu for each in equipment):
        text = "Training's time and energy are estimated"
        if factor := scenario.error_factors.get(settings.cpu.name):
            text += f", likely within {factor:g}× for cpu={settings.cpu.name}"
        text += ". Name your board with cpu=, or measure it with relayfl calibrate."
        names = (
            "name" if settings.cpu.flops_per_s else "max_hz flops_per_cycle static_w capacitance"
        )
        yield "processor", text, _keys("cpu", names)
    text = "With auto, a round waits for every machine that has a link."
    yield "deadlines", text, ["uplink.deadline_ms", "round_deadline_s"]
    text = "The radio plans on estimates, and a lost update is not sent again."
    if scenario.site.has_rates:
        text = "Each round is planned on its true rates, and no packet is lost. Neither measuring "
        text += "the rates nor sending the model to the machines is charged."
    names = (
        "uplink.fade_margin_db csi.pilots csi.age_rounds downlink.rate_bps_hz scheduler.max_hops"
    )
    yield "protocol", text, names.split()
    text = "It supplies the processor and the radio, which idle and sleep between rounds."
    keys = ["assess.rounds_per_day"]
    if not all(each.battery_j for each in equipment):
        keys.insert(0, "battery.capacity_j")
    yield "battery", text, keys
