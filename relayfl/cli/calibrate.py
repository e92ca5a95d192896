"""Run `relayfl calibrate`: time this device, and write its `cpu=` file."""

import shlex
import time
from typing import Annotated, Any

import psutil
import yaml
from pydantic import Field

from common.data.on_nodes.membership import check_in_locally
from common.errors import InputError, log
from common.files import Row, write_atomically, writing_to
from common.settings import validated
from common.settings.quantities import Maybe, NonNegative, Positive, checked
from common.state.manifest import Manifest
from common.tables.column import plain
from common.wording import si
from relayfl.calibrate.meters import Meter, find_meter
from relayfl.calibrate.timing import Trainer
from relayfl.cli.jobs import Job, launch
from relayfl.config.compose import built_in, to_settings
from relayfl.terminal.console import say


@checked
class CalibrateOptions:
    """These are the options under the config key `calibrate`."""

    name: Annotated[str, Field(pattern=r"^[A-Za-z][A-Za-z0-9_-]{0,60}$")]
    seconds: Annotated[Positive, Field(le=3600)]


@checked
class KnownFigures:
    """These are the `cpu` keys that the user may give. The others are measured."""

    power_w: Maybe[Positive] = None
    idle_w: Maybe[NonNegative] = None
    memory_bytes: Maybe[Positive] = None


def main(words: list[str]) -> None:
    launch("calibrate", _calibrate, words)


def _calibrate(values: dict[str, Any], job: Job) -> Row:
    options = validated(CalibrateOptions, values.pop("calibrate"), "calibrate.")
    given, cpu = job.given(), values.pop("cpu")
    own = {name: cpu[name] for name in vars(KnownFigures()) if f"cpu.{name}" in given}
    known = validated(KnownFigures, own, "cpu.")
    if idle := [key for key in sorted(given) if key.startswith("cpu.") and key[4:] not in own]:
        log.warning("No effect, as this device is measured: %s.", ", ".join(idle))
    settings = to_settings(values, [key for key in given if not key.startswith("cpu.")])
    path = job.folder / "cpu" / f"{options.name}.yaml"
    if plain(f"cpu/{options.name}") in map(plain, built_in("cpu")) or path.exists():
        taken_by = path if path.exists() else "a built-in processor"
        raise InputError(f"calibrate.name={options.name} is taken by {taken_by}; choose another")
    trainer = Trainer(check_in_locally(Manifest(settings)))
    draws_w, source = _draws_w(trainer, known, None if known.power_w else find_meter(), options)
    say(f"Timing batches of {settings.train.batch_size} for {options.seconds:g} s.")
    figures = trainer.speed(options.seconds) | draws_w
    figures["memory_bytes"] = known.memory_bytes or psutil.virtual_memory().total
    found = {"name": options.name} | {key: float(f"{v:.4g}") for key, v in figures.items()}

    heading = (
        f"# Timed by relayfl calibrate on the {trainer.device}, with batches of "
        f"{settings.train.batch_size}, for one model.\n# The power is from {source}.\n"
    )
    with writing_to(f"out={job.folder}"):
        path.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(path, (heading + yaml.safe_dump(found, sort_keys=False)).encode())
    size = settings.train.batch_size
    batch_s = figures["batch_s"] + size * trainer.flops / figures["flops_per_s"]
    batch_j = batch_s * figures["power_w"]
    summary = f"A batch of {size} takes {si(batch_s, 's')} and {si(batch_j, 'J')}. Wrote {path}"
    usage = f"To use it: --config-dir {shlex.quote(str(job.folder))} cpu={options.name}"
    job.show(settings, found | {"file": str(path)}, summary, usage)
    return found


def _draws_w(
    trainer: Trainer, known: KnownFigures, meter: Meter | None, options: CalibrateOptions
) -> tuple[dict[str, float], str]:
    """Return `power_w` and `idle_w`, and words that say where they came from."""
    power_w, idle_w, seconds = known.power_w, known.idle_w, options.seconds
    if meter:
        say(f"Reading {meter.name}, at rest and in training.")
        if idle_w is None:
            idle_w = meter.mean_w(lambda: time.sleep(seconds / 2))
        power_w = meter.mean_w(lambda: trainer.keep_busy(seconds))
        if not meter.is_whole_device:
            log.warning("That leaves out the rest of the device. A meter's cpu.power_w has it all.")
    if not power_w:
        say(f"This system reports no power. Training for {seconds:g} s: read your meter now.")
        trainer.keep_busy(seconds)
        raise InputError(
            "no power was measured, and none is guessed. Run this again with your meter's watts: "
            "cpu.power_w=W in training, and cpu.idle_w=W at rest"
        )
    if idle_w is None:
        log.warning("Without cpu.idle_w, waiting is charged nothing.")
    if (idle_w or 0) > power_w:
        raise InputError(
            f"the draw at rest, {idle_w:.3g} W, exceeds the {power_w:.3g} W in training. Stop "
            "other programs, or correct cpu.power_w and cpu.idle_w"
        )
    return {"power_w": power_w, "idle_w": idle_w or 0}, meter.name if meter else "the user's meter"
