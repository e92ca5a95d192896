"""Define every setting, with its type, range and default. docs/configuration.md explains each."""

import math
from collections.abc import Collection, Mapping
from dataclasses import asdict, field
from operator import attrgetter
from typing import Any, Self

from pydantic import TypeAdapter, ValidationError, model_validator

from common.errors import InputError, UnknownKey
from common.settings.hardware import CYCLE_KEYS, Cpu, Radio
from common.settings.learning import Compression, Data, Model, Server, Train
from common.settings.quantities import (
    Count,
    Deadline,
    Maybe,
    Positive,
    Whole,
    checked,
    refuse,
    watts,
)
from common.settings.running import Origin, Report, Runtime
from common.settings.scheduling import Scheduler
from common.settings.wireless import Battery, Channel, Csi, Downlink, Network, Stragglers, Uplink


@checked
class Settings:
    """These are a run's settings, checked and frozen. docs/configuration.md explains each.

    Each key of the command line is an attribute: `radio.max_power_dbm=12` sets
    `settings.radio.max_power_dbm`. A scheduler of your own is given the run's settings, and
    `Run.settings` has those of a finished run.

    Args:
        **keys: Any top-level keys, such as `seed` and `rounds`. A group, such as `radio`, is a
            dict of its keys. Whatever is left out has its default, which is the paper's value.
            Presets, such as `radio=wifi6`, work only as overrides of `run` and `plan`.

    Raises:
        ValueError: A key is unknown, a value is out of range, or two values conflict.

    Example:
        >>> import relayfl
        >>> settings = relayfl.Settings(rounds=5, radio={"max_power_dbm": 20})
        >>> settings.rounds, settings.network.nodes
        (5, 50)
        >>> round(settings.radio.max_power_w, 3)
        0.1
    """

    seed: Whole = 0
    rounds: Count = 20
    target_accuracy: Maybe[Positive] = None
    out: str | None = None
    json: bool = False
    draw: Maybe[str] = None
    round: Count = 1
    file_encoding: Maybe[str] = None
    round_deadline_s: Deadline = 0.12
    network: Network = field(default_factory=Network)
    channel: Channel = field(default_factory=Channel)
    radio: Radio = field(default_factory=Radio)
    uplink: Uplink = field(default_factory=Uplink)
    downlink: Downlink = field(default_factory=Downlink)
    csi: Csi = field(default_factory=Csi)
    cpu: Cpu = field(default_factory=Cpu)
    battery: Battery = field(default_factory=Battery)
    stragglers: Stragglers = field(default_factory=Stragglers)
    scheduler: Scheduler = field(default_factory=Scheduler)
    data: Data = field(default_factory=Data)
    model: Model = field(default_factory=Model)
    train: Train = field(default_factory=Train)
    compression: Compression = field(default_factory=Compression)
    server: Server = field(default_factory=Server)
    runtime: Runtime = field(default_factory=Runtime)
    report: Report = field(default_factory=Report)
    origin: Origin = field(default_factory=Origin)

    def was_set(self, key: str) -> bool:
        """Return whether the user chose this key's value.

        Settings that were built in code have no record of that, so any value but the default
        counts.

        Args:
            key: A dotted key, such as "radio.max_power_dbm".

        Returns:
            True if the user gave the key, or if its value is not the default.

        Example:
            >>> import relayfl
            >>> settings = relayfl.Settings(rounds=5)
            >>> settings.was_set("rounds"), settings.was_set("radio.max_power_dbm")
            (True, False)
        """
        value = attrgetter(key)
        return key in self.origin.given or value(self) != value(Settings())

    @property
    def cycles_from_flops(self) -> bool:
        """Return whether CPU cycles follow from FLOPs. Measured or stated cycles come first."""
        stated = any(map(self.was_set, CYCLE_KEYS))
        return bool(self.cpu.flops_per_cycle) and not self.cpu.samples_per_s and not stated

    @property
    def has_board(self) -> bool:
        """Return whether any processor is a board, such as `cpu=pi4`."""
        return any(cpu.flops_per_s for cpu in (self.cpu, *self.origin.processors))

    @property
    def power_method(self) -> str:
        """Return how powers are chosen. SPCA needs Shannon's rate, so rate tables get `exact`."""
        wanted = self.scheduler.power
        return "exact" if wanted == "spca" and self.radio.rates else wanted

    @property
    def round_s(self) -> float:
        """Return a round's deadline in seconds, which is infinite with `auto`."""
        return math.inf if self.round_deadline_s == "auto" else self.round_deadline_s

    @property
    def pilot_power_w(self) -> float:
        """Return the transmit power of pilots. By default it is the radio's maximum."""
        dbm = self.csi.pilot_power_dbm
        return self.radio.max_power_w if dbm is None else watts(dbm)

    @model_validator(mode="after")
    def _agree(self) -> Self:
        scheduler = self.scheduler
        conflicts = {
            f"uplink.deadline_ms={self.uplink.fixed_s * 1e3:g} leaves no time to compute within "
            f"round_deadline_s={self.round_s:g}": self.uplink.fixed_s >= self.round_s,
            "channel=survey needs network.layout": (
                self.channel.name == "survey" and not self.network.layout
            ),
            f"scheduler=ris needs a modelled channel, not channel={self.channel.name}": (
                self.channel.from_file and scheduler.name == "ris"
            ),
            "several access points in channel.server need network.layout or channel.file": (
                self.channel.servers[1:] and not (self.network.layout or self.channel.file)
            ),
            "network.walls needs positions: give network.layout": (
                self.network.walls and self.channel.from_file and not self.network.layout
            ),
            "train.momentum is for train.optimizer=sgd": (
                self.train.momentum and self.train.optimizer != "sgd"
            ),
            "train.balance is for the built-in loss, not train.loss; set train.balance=0": (
                self.train.balance and self.train.loss
            ),
            "csi.pilot_energy needs csi.pilots": self.csi.pilot_energy and not self.csi.pilots,
            "scheduler.battery_weight needs battery.capacity_j": (
                scheduler.battery_weight and not (self.battery.capacity_j or self.network.layout)
            ),
            "server.learning_rate needs server.optimizer=momentum or adam": (
                self.server.learning_rate and self.server.optimizer == "average"
            ),
        }
        for group in (self.network, self.channel, self.data, scheduler, self.radio, self.cpu):
            refuse(group.conflicts())
        refuse(conflicts)
        return self


def validated(kind: Any, values: object, prefix: str = "") -> Any:
    """Build a typed dataclass from plain values; an error names the first bad key."""
    try:
        return TypeAdapter(kind).validate_python(values)
    except ValidationError as error:
        first = error.errors()[0]
        # A union adds the names of its members to the location.
        parts = [str(part) for part in first["loc"] if str(part).isidentifier()]
        key = prefix + ".".join(parts)
        if first["type"] == "unexpected_keyword_argument":
            raise UnknownKey(key) from None
        reason = first["msg"].removeprefix("Value error, ")
        raise InputError(f"{key}={first['input']}: {reason}" if parts else reason) from None


def parse_settings(values: Mapping[str, Any]) -> Settings:
    """Check plain, nested values, and return them as `Settings`."""
    return validated(Settings, values)


def changed(settings: Settings, changes: Mapping[str, Any]) -> Settings:
    """Return a checked copy with dotted keys set, such as {"radio.max_power_dbm": 12}."""
    values = asdict(settings)
    given = {key for key in changes if not key.startswith("origin.")}
    values["origin"]["given"] = sorted(given.union(settings.origin.given))
    for key, value in changes.items():
        *groups, name = key.split(".")
        group = values
        for part in groups:
            if not isinstance(group.get(part), dict):
                raise UnknownKey(key)
            group = group[part]
        group[name] = value
    return parse_settings(values)


def unset(settings: Settings, keys: Collection[str]) -> Settings:
    """Return a copy in which these keys have their defaults, and count as not set."""
    defaults = flat(Settings())
    given = [key for key in settings.origin.given if key not in keys]
    return changed(settings, {key: defaults[key] for key in keys} | {"origin.given": given})


def users_values(settings: Settings) -> dict[str, Any]:
    """Return the settings without `origin`, as plain, nested values."""
    values = {key: value for key, value in asdict(settings).items() if key != "origin"}
    for group in (values["data"], values["radio"], values["network"], values["channel"]):
        group |= {key: list(value) for key, value in group.items() if isinstance(value, tuple)}
    return values


def flat(settings: Settings) -> dict[str, Any]:
    """Return the settings without `origin`, by dotted key."""
    values: dict[str, Any] = {}
    for key, value in users_values(settings).items():
        if isinstance(value, dict):
            values |= {f"{key}.{name}": each for name, each in value.items()}
        else:
            values[key] = value
    frame = values.pop("radio.frame")
    return values | {f"radio.frame.{name}": each for name, each in frame.items()}
