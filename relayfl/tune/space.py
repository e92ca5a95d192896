"""Define what a search may try: a list of values for each key, and the seeds of each stage."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from common.errors import InputError, UnknownKey, log
from common.settings import Settings, changed, users_values
from relayfl.config.identity import KEYS_WITHOUT_EFFECT
from relayfl.config.overrides import PATH_KEYS, unknown_key

Recipe = dict[str, Any]
"""A recipe holds the keys that differ from the user's settings."""
Point = dict[str, int]
"""A point holds, for each searched key, a place in its list of values."""

SEARCH_SEEDS, FRESH_SEEDS = 3, 5
_LEVERS: dict[str, list[Any]] = {
    "train.steps": [1, 2, 3, 4, 6, 8, 12, 16, 24, 48],
    "train.batch_size": [4, 6, 8, 12, 16, 24, 32, 64, 128],
    "train.learning_rate": [0.003, 0.005, 0.01, 0.02, 0.03, 0.05, 0.08, 0.12, 0.2, 0.3],
    "server.optimizer": ["average", "momentum", "adam"],
    "server.learning_rate": [0.001, 0.002, 0.003, 0.005, 0.008, 0.012, 0.02, 0.03, 0.05],
    "server.momentum": [0.0, 0.3, 0.5, 0.6, 0.7, 0.8, 0.9],
    "compression.method": ["none", "int8", "int4", "topk"],
    "compression.downlink": ["none", "int8", "int4", "topk"],
    "compression.topk_fraction": [0.005, 0.01, 0.02, 0.05],
}
_OUR_KEYS = (*_LEVERS, "network.candidates")
_RATES_OF_LOCAL_ADAM = [0.0003, 0.0005, 0.001, 0.002, 0.003, 0.005, 0.01, 0.02, 0.03]
_RATES_OF_SERVER_MOMENTUM = [0.3, 0.5, 0.7, 1.0, 1.5, 2.0, 3.0]
_SHARES_OF_NODES = (0.15, 0.25, 0.35, 0.5, 0.75, 1)
_NO_PART_OF_A_RECIPE = (
    *KEYS_WITHOUT_EFFECT,
    *("seed", "rounds", "target_accuracy", "json", "draw", "round", "origin"),
)


@dataclass(frozen=True)
class Space:
    """This holds the user's settings, and the values that each searched key may take."""

    start: Settings
    values: dict[str, list[Any]]

    def recipe(self, point: Point) -> Recipe:
        """Return a point's recipe, without the keys that have no effect beside the others."""
        chosen = {key: self.values[key][place] for key, place in point.items()}

        def value(key: str) -> Any:
            return chosen.get(key, value_of(self.start, key))

        if chosen.get("server.optimizer", "adam") != "adam":  # the rates in the list are Adam's
            chosen["server.learning_rate"] = None
        if value("server.optimizer") == "average":
            chosen.pop("server.momentum", None)
        if "topk" not in (value("compression.method"), value("compression.downlink")):
            chosen.pop("compression.topk_fraction", None)
        if chosen.get("network.candidates") == self.start.network.drawn:
            del chosen["network.candidates"]
        return {key: own for key, own in chosen.items() if own != value_of(self.start, key)}

    def leads(self) -> Iterator[Point]:
        """Yield the first guesses: a few small batches, and a server that makes up for them.

        The first comes again with lower values of the keys that the user added, such as a width.
        """
        lean = {
            "train.batch_size": 16,
            "compression.method": "int4",
            "compression.downlink": "int4",
        }
        half = {"network.candidates": self.start.network.drawn / 2}
        adam = {"server.optimizer": "adam", "server.learning_rate": 0.005, "server.momentum": 0.7}
        momentum = {"server.optimizer": "momentum", "server.momentum": 0.5}
        added = {key: each for key, each in self.values.items() if key not in _OUR_KEYS}
        lowest = {key: each[0] for key, each in added.items()}
        middle = {key: each[(len(each) - 1) // 2] for key, each in added.items()}
        firsts: list[dict[str, Any]] = [momentum | half | own for own in ({}, middle, lowest)]
        guesses = [*((2, 5, first) for first in firsts), (2, 3, adam), (6, 12, half)]
        for steps, faster, more in guesses:
            rate = faster * 0.01 if self.start.train.optimizer == "sgd" else faster * 0.001
            yield self.nearest(lean | {"train.steps": steps, "train.learning_rate": rate} | more)

    def nearest(self, wanted: Mapping[str, Any]) -> Point:
        """Return the point nearest to the wanted values, and otherwise to the user's settings."""
        point = {}
        for key, values in self.values.items():
            own = wanted.get(key, value_of(self.start, key))
            if key == "network.candidates" and own is None:
                own = self.start.network.nodes
            if own in values:
                point[key] = values.index(own)
            elif are_numbers([own, *values]):
                point[key] = values.index(min(values, key=lambda value: abs(value - own)))
            else:
                point[key] = len(values) // 2
        return point


def are_numbers(values: Collection[Any]) -> bool:
    return all(type(value) in (int, float) for value in values)


def value_of(settings: Settings, key: str) -> Any:
    """Return the value of a dotted key, or None if there is no such key."""
    found: Any = users_values(settings)
    for name in key.split("."):
        found = found.get(name) if isinstance(found, dict) else None
    return found


def search_space(start: Settings, fixed: Collection[str], added: Mapping[str, Any]) -> Space:
    """Return the space of the keys that are not `fixed`, and of those in `tune.search`."""
    values = {key: each for key, each in _levers(start).items() if key not in fixed}
    if "train.epochs" in fixed:
        values.pop("train.steps", None)
    if "server.optimizer" in fixed and start.server.optimizer == "average":
        values.pop("server.learning_rate", None)
    if "server.learning_rate" in fixed:
        values.pop("server.optimizer", None)
    for key, each in _dotted(added):
        values[key] = _checked(start, key, each)
        if key == "train.epochs":
            values.pop("train.steps", None)
    if not values:
        raise InputError("you have set every key that tune would search; add some to tune.search")
    return Space(start, values)


def _levers(start: Settings) -> dict[str, list[Any]]:
    """Return the keys that tune searches by default for these settings, with their values."""
    levers = dict(_LEVERS)
    if start.train.optimizer == "adam":
        levers["train.learning_rate"] = _RATES_OF_LOCAL_ADAM
    if start.server.optimizer == "momentum" and start.was_set("server.optimizer"):
        levers["server.learning_rate"] = _RATES_OF_SERVER_MOMENTUM
    counts = {max(1, round(share * start.network.drawn)) for share in _SHARES_OF_NODES}
    levers["network.candidates"] = sorted(counts)
    if start.uplink.payload_bits != "model":
        log.warning(
            "Compression is not searched: it saves nothing unless uplink.payload_bits=model."
        )
        return {key: each for key, each in levers.items() if not key.startswith("compression.")}
    if not start.downlink.rate_bps_hz:  # the broadcast is free
        del levers["compression.downlink"]
    return levers


def _dotted(values: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in values.items():
        if isinstance(value, dict):
            yield from _dotted(value, f"{prefix}{name}.")
        else:
            yield f"{prefix}{name}", value


def _checked(start: Settings, key: str, values: Any) -> list[Any]:
    """Return the values of a key in `tune.search`. Raise InputError for a bad one."""
    if not isinstance(values, list) or not values:
        raise InputError(f"tune.search.{key}={values}: list the values to try, as in [16,32,64]")
    if key.partition(".")[0] in _NO_PART_OF_A_RECIPE or key in PATH_KEYS or key.endswith(".name"):
        raise InputError(f"tune.search.{key}: tune cannot vary that; sweep it with relayfl tune -m")
    needs = {"server.optimizer": "adam"} if key == "server.learning_rate" else {}
    for value in values:
        try:
            changed(start, needs | {key: value})
        except UnknownKey:
            raise InputError(f"tune.search: {unknown_key(key)}") from None
        except InputError as error:
            raise InputError(f"tune.search: {error}") from None
    return sorted(set(values)) if are_numbers(values) else values


def seed_number(start: Settings, number: int) -> int:
    """Return a seed. The trials have the first ones, the reversals the next, the check the rest."""
    return (start.seed + number) % 2**63


def fresh_seeds(start: Settings) -> list[int]:
    """Return the seeds of the check on the test set, which no other stage has used."""
    return [seed_number(start, SEARCH_SEEDS + 1 + number) for number in range(FRESH_SEEDS)]
