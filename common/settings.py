"""Every setting, with its type, range and default. docs/configuration.md explains each."""

import math
from collections.abc import Mapping
from dataclasses import asdict, field
from typing import Annotated, Any, Literal, Self

from pydantic import Field, TypeAdapter, ValidationError, model_validator
from pydantic.dataclasses import dataclass

from common.errors import InputError, UnknownKey
from common.hardware import Cpu, Radio
from common.quantities import (
    STRICT,
    BelowOne,
    Count,
    Deadline,
    Decibel,
    Exponent,
    NonNegative,
    Positive,
    Several,
    Share,
    Spread,
    Text,
    Unset,
    Whole,
    refuse,
    watts,
)
from common.quantities import Number as Number

FORMAT_VERSION = 2
"""Of run folders."""
MAX_NODES = 10_000
MAX_CANDIDATES = 2_000


@dataclass(frozen=True, config=STRICT)
class Network:
    nodes: Annotated[Count, Field(le=MAX_NODES)] = 50
    candidates: Annotated[Count | None, Unset] = None
    layout: Text = None
    length_m: Positive = 100.0
    width_m: Positive = 100.0

    @property
    def drawn(self) -> int:
        """How many candidates a round has."""
        return self.candidates or self.nodes


@dataclass(frozen=True, config=STRICT)
class Channel:
    name: Literal["inf_dl", "inf_sl", "inf_dh", "inf_sh", "inf_los", "dual_slope", "measured"] = (
        "inf_dl"
    )
    carrier_ghz: Annotated[Positive, Field(ge=0.5, le=100)] = 10.0
    shadowing_db: Annotated[Spread | None, Unset] = None
    rician_k_db: Decibel = 7.0
    correlation: Annotated[NonNegative, Field(le=0.99)] = 0.0
    file: Text = None
    server: str = "ES"
    tx_power_dbm: Annotated[Decibel | None, Unset] = None
    min_pdr: Annotated[NonNegative, Field(le=1)] = 0.0
    shadowing_correlation_m: Annotated[Annotated[Positive, Field(ge=0.01)] | None, Unset] = None
    delay_spread_ns: Annotated[Annotated[Positive, Field(le=10_000)] | None, Unset] = None


@dataclass(frozen=True, config=STRICT)
class Uplink:
    deadline_ms: Deadline = 4.0
    payload_bits: Count | Literal["model"] = 5000
    packet_loss: bool = False
    fade_margin_db: Spread = 0.0
    relay_overhead: bool = False

    @property
    def fixed_s(self) -> float:
        """The deadline; 0 if each round sets its own."""
        return 0 if self.deadline_ms == "auto" else self.deadline_ms / 1e3


@dataclass(frozen=True, config=STRICT)
class Downlink:
    rate_bps_hz: Annotated[Positive | None, Unset] = None


@dataclass(frozen=True, config=STRICT)
class Csi:
    pilots: Annotated[Count | None, Unset] = None
    pilot_power_dbm: Annotated[Decibel | None, Unset] = None
    pilot_energy: bool = False
    age_rounds: Annotated[Whole, Field(le=1000)] = 0


@dataclass(frozen=True, config=STRICT)
class Battery:
    capacity_j: Annotated[Positive | None, Unset] = None


@dataclass(frozen=True, config=STRICT)
class Stragglers:
    mean_delay_ms: NonNegative = 0.0
    guard_ms: NonNegative = 0.0
    late: Literal["drop", "defer"] = "drop"
    discount: Share = 0.5


@dataclass(frozen=True, config=STRICT)
class Scheduler:
    name: Literal[
        "paper",
        "optimal",
        "one_hop",
        "ideal",
        "fixed_threshold",
        "two_hop",
        "random_relays",
        "no_aggregation",
        "ris",
    ] = "paper"
    function: Text = None
    search: Literal["ternary", "scan"] = "ternary"
    power: Literal["spca", "exact", "max"] = "spca"
    spca_tolerance: Share = 1e-4
    spca_iterations: Annotated[Count, Field(le=1000)] = 50
    ris_elements: Annotated[Count, Field(le=4096)] = 64
    gap: BelowOne = 0.003
    battery_weight: Exponent = 0.0
    age_weight: Exponent = 0.0

    @property
    def may_relay(self) -> bool:
        return bool(self.function) or self.name not in ("one_hop", "ris", "ideal")

    @property
    def label(self) -> str:
        """The name that summaries show."""
        if self.function:
            return self.function.rpartition(":")[2]
        if self.name == "ris":
            return f"ris_{self.ris_elements}"
        return f"{self.name}_max" if self.power == "max" else self.name


@dataclass(frozen=True, config=STRICT)
class Data:
    name: Literal["fashion_mnist", "mnist", "cifar10", "folders", "tables"] = "fashion_mnist"
    function: Text = None
    folder: Text = None
    split: Literal["labels", "iid", "dirichlet"] = "labels"
    labels_per_node: Count = 2
    dirichlet_alpha: Positive = 0.5
    min_samples: Count = 200
    max_samples: Count = 400
    image_size_px: Annotated[Count, Field(ge=4, le=1024)] = 32
    target: str | None = None
    ignore: Annotated[tuple[str, ...], Several] = ()
    window: Annotated[Count, Field(le=100_000)] = 1
    test_fraction: Annotated[Share, Field(lt=1)] = 0.2


@dataclass(frozen=True, config=STRICT)
class Model:
    function: Text = None
    args: dict[str, Any] = field(default_factory=dict)
    conv1: Annotated[Count, Field(le=4096)] = 16
    conv2: Annotated[Count, Field(le=4096)] = 32
    hidden: Annotated[Count, Field(le=65536)] = 64
    dropout: BelowOne = 0.25


@dataclass(frozen=True, config=STRICT)
class Train:
    learning_rate: Positive = 0.01
    batch_size: Count = 32
    epochs: Count = 3
    proximal_mu: NonNegative = 0.0
    precision: Literal["fp32", "bf16"] = "fp32"
    device: Literal["auto", "cpu", "cuda"] = "auto"
    task: Literal["auto", "classification", "regression", "reconstruction"] = "auto"
    loss: Text = None
    optimizer: Literal["sgd", "adam"] = "sgd"
    momentum: BelowOne = 0.0
    weight_decay: NonNegative = 0.0


@dataclass(frozen=True, config=STRICT)
class Compression:
    method: Literal["none", "fp16", "int8", "int4", "topk"] = "none"
    topk_fraction: Share = 0.05


@dataclass(frozen=True, config=STRICT)
class Server:
    optimizer: Literal["average", "momentum", "adam"] = "average"
    learning_rate: Annotated[Positive | None, Unset] = None
    momentum: BelowOne = 0.9


@dataclass(frozen=True, config=STRICT)
class Runtime:
    workers: Annotated[Annotated[Count, Field(le=1024)] | None, Unset] = None
    ray_address: Text = None
    start_timeout_s: Positive = 180.0
    reply_timeout_s: Positive = 120.0
    child_timeout_s: Positive = 30.0


@dataclass(frozen=True, config=STRICT)
class Report:
    compare: bool = True
    tensorboard: bool = False


@dataclass(frozen=True, config=STRICT)
class Origin:
    """What a run's processes must know of how it began. The launcher sets these, not the user."""

    format_version: Count = FORMAT_VERSION
    """A run keeps the rules of the format that it began in."""
    working_folder: str | None = None
    """Where relative paths in the user's code start."""
    data_digest: str | None = None
    model_digest: str | None = None
    """Of what each process builds for itself, and so could get wrong."""


@dataclass(frozen=True, config=STRICT)
class Settings:
    seed: Whole = 0
    rounds: Count = 20
    target_accuracy: Annotated[Positive | None, Unset] = None
    out: str | None = None
    json: bool = False
    draw: Text = None
    round: Count = 1
    file_encoding: Text = None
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

    @property
    def power_method(self) -> str:
        """SPCA needs Shannon's rate."""
        wanted = self.scheduler.power
        return "exact" if wanted == "spca" and self.radio.rates else wanted

    @property
    def round_s(self) -> float:
        return math.inf if self.round_deadline_s == "auto" else self.round_deadline_s

    @property
    def pilot_power_w(self) -> float:
        dbm = self.csi.pilot_power_dbm
        return self.radio.max_power_w if dbm is None else watts(dbm)

    @model_validator(mode="after")
    def _agree(self) -> Self:
        measured, scheduler = self.channel.name == "measured", self.scheduler
        data, tables = self.data, self.data.name == "tables"
        conflicts = {
            f"uplink.deadline_ms={self.uplink.fixed_s * 1e3:g} leaves no time to compute within "
            f"round_deadline_s={self.round_s:g}": self.uplink.fixed_s >= self.round_s,
            "channel=measured needs channel.file": measured and not self.channel.file,
            "channel.file is only read with channel=measured": self.channel.file and not measured,
            "channel.min_pdr needs channel=measured": self.channel.min_pdr and not measured,
            "scheduler=ris needs a modelled channel, not channel=measured": (
                measured and scheduler.name == "ris"
            ),
            "data.min_samples exceeds data.max_samples": (
                self.data.min_samples > self.data.max_samples
            ),
            f"data.name={data.name} needs data.folder": (
                data.name in ("folders", "tables") and not data.folder
            ),
            "data.name=tables and data.function are two sources of data": tables and data.function,
            "data.target and data.ignore need data.name=tables or data.function": (
                (data.target or data.ignore) and not (tables or data.function)
            ),
            "data.window and data.test_fraction need data.name=tables": (
                (data.window, data.test_fraction) != (1, Data().test_fraction) and not tables
            ),
            "train.momentum is for train.optimizer=sgd": (
                self.train.momentum and self.train.optimizer != "sgd"
            ),
            "csi.pilot_energy needs csi.pilots": self.csi.pilot_energy and not self.csi.pilots,
            "scheduler.battery_weight needs battery.capacity_j": (
                scheduler.battery_weight and not self.battery.capacity_j
            ),
            "scheduler.battery_weight and scheduler.age_weight need scheduler=optimal": (
                (scheduler.battery_weight or scheduler.age_weight)
                and not (scheduler.name == "optimal" or scheduler.function)
            ),
            "scheduler=optimal chooses its own powers: drop scheduler.power=max": (
                scheduler.name == "optimal" and scheduler.power == "max"
            ),
            "server.learning_rate needs server.optimizer=momentum or adam": (
                self.server.learning_rate and self.server.optimizer == "average"
            ),
        }
        refuse(conflicts | self.radio.conflicts() | self.cpu.conflicts())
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
    return validated(Settings, values)


def changed(settings: Settings, changes: Mapping[str, Any]) -> Settings:
    """A checked copy with dotted keys replaced, such as {"radio.max_power_dbm": 12}."""
    values = asdict(settings)
    for key, value in changes.items():
        *groups, name = key.split(".")
        group = values
        for part in groups:
            if not isinstance(group.get(part), dict):
                raise UnknownKey(key)
            group = group[part]
        group[name] = value
    return parse_settings(values)


def users_values(settings: Settings) -> dict[str, Any]:
    """The settings that users set, as plain, nested values."""
    values = {key: value for key, value in asdict(settings).items() if key != "origin"}
    for group, key in (("data", "ignore"), ("radio", "rates")):
        values[group][key] = list(values[group][key])
    return values


def flat(settings: Settings) -> dict[str, Any]:
    """The same by dotted key."""
    values: dict[str, Any] = {}
    for key, value in users_values(settings).items():
        if isinstance(value, dict):
            values |= {f"{key}.{name}": each for name, each in value.items()}
        else:
            values[key] = value
    frame = values.pop("radio.frame")
    return values | {f"radio.frame.{name}": each for name, each in frame.items()}
