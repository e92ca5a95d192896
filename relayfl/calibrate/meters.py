"""Read the device's power, where Linux reports it."""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from statistics import fmean
from threading import Event

_PAUSE_S = 0.1
_INPUT_RAILS = ("VDD_IN", "POM_5V_IN")  # of Jetsons


@dataclass(frozen=True)
class Meter:
    """Reads the power of the device, or of a part of it."""

    name: str
    watts: Callable[[], float]
    is_whole_device: bool = True

    def mean_w(self, action: Callable[[], object]) -> float:
        """Run `action`, and return the mean power meanwhile."""
        done = Event()

        def watch() -> float:
            readings_w = [self.watts()]
            while not done.wait(_PAUSE_S):
                readings_w.append(self.watts())
            return fmean(readings_w)

        with ThreadPoolExecutor(1) as pool:
            watching = pool.submit(watch)
            try:
                action()
            finally:
                done.set()
        return watching.result()


def find_meter(system: Path = Path("/sys")) -> Meter | None:
    """Return the first meter that gives a reading. Those of the whole device come first."""
    for meter in (*_rails(system), *_batteries(system), *_packages(system)):
        with suppress(OSError, ValueError):
            if meter.watts() > 0:
                return meter
    return None


def _text(path: Path) -> str:
    """Return a file's text, or "" if it is missing or only root may read it."""
    try:
        return path.read_text().strip()
    except OSError:
        return ""


def _product(scale: float, *paths: Path) -> float:
    for path in paths:
        scale *= abs(float(path.read_text()))
    return scale


def _rails(system: Path) -> Iterator[Meter]:
    for label in sorted(system.glob("class/hwmon/*/in[0-9]_label")):
        if _text(label) in _INPUT_RAILS:
            rail = label.name[2]
            millis = label.with_name(f"in{rail}_input"), label.with_name(f"curr{rail}_input")
            yield Meter(f"the {_text(label)} rail", partial(_product, 1e-6, *millis))
    for label in sorted(system.glob("bus/iio/devices/*/rail_name_[0-9]")):
        if _text(label) in _INPUT_RAILS:
            milliwatts = label.with_name(f"in_power{label.name[-1]}_input")
            yield Meter(f"the {_text(label)} rail", partial(_product, 1e-3, milliwatts))


def _batteries(system: Path) -> Iterator[Meter]:
    for supply in sorted(system.glob("class/power_supply/*")):
        is_peripheral = _text(supply / "scope") == "Device"  # such as a mouse's
        if _text(supply / "status") == "Discharging" and not is_peripheral:
            micros = supply / "voltage_now", supply / "current_now"
            yield Meter("the battery", partial(_product, 1e-6, supply / "power_now"))
            yield Meter("the battery", partial(_product, 1e-12, *micros))


def _packages(system: Path) -> Iterator[Meter]:
    zones = sorted(system.glob("class/powercap/intel-rapl:*"))
    if packages := [zone for zone in zones if _text(zone / "name").startswith("package")]:
        yield Meter("the processor's RAPL counters", partial(_rapl_w, packages), False)


def _rapl_w(zones: list[Path]) -> float:
    def counters_j() -> list[float]:
        return [_product(1e-6, zone / "energy_uj") for zone in zones]

    started_s, before_j = time.monotonic(), counters_j()
    time.sleep(_PAUSE_S)
    spent_j = 0.0
    for zone, first_j, last_j in zip(zones, before_j, counters_j(), strict=True):
        spent_j += (last_j - first_j) % _product(1e-6, zone / "max_energy_range_uj")  # it wraps
    return spent_j / (time.monotonic() - started_s)
