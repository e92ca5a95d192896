"""Define a run's manifest, which is all that its processes must know to do the same as
each other.
"""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields
from functools import lru_cache
from typing import Any

from common.compat.upgrades import Rules, upgraded_origin
from common.settings import Settings, parse_settings, validated
from common.state.members import Member
from common.state.schema import DataSchema


@dataclass(frozen=True)
class Manifest:
    """This holds the settings that the user chose, and beside them what the run has found out."""

    settings: Settings
    schema: DataSchema | None = None
    """This is what the machines have agreed about their data, if that stays on the nodes."""
    members: tuple[Member, ...] = ()
    """These are the machines that have data of their own, in the floor's order."""
    data_digest: str | None = None
    model_digest: str | None = None
    """Each process builds the data and the model for itself, and checks them by these digests."""
    validates: bool = False
    """This is true if a part of the training data stands in for the test set, as in
    `relayfl tune`.
    """
    rules: Rules = field(default_factory=Rules)

    @property
    def nodes_score(self) -> bool:
        """Whether the nodes score each round's model, because the ES has no test set."""
        return bool(self.members)


def manifest_to_values(manifest: Manifest) -> dict[str, Any]:
    """Return the plain values that config.yaml and messages hold, with the state under `origin`."""
    values = asdict(manifest.settings)
    members = {"machines": [asdict(member) for member in manifest.members]}
    values["origin"] |= {
        "data_digest": manifest.data_digest,
        "model_digest": manifest.model_digest,
        "agreement": asdict(manifest.schema) | members if manifest.schema else None,
        "validates": manifest.validates,
        **asdict(manifest.rules),
    }
    return values


def manifest_from_values(values: Mapping[str, Any]) -> Manifest:
    """Check and read what `manifest_to_values` wrote. Raises InputError for a bad value."""
    origin = upgraded_origin(values.get("origin", {}))
    if isinstance(origin.get("agreement"), dict):  # that key holds the schema and the members
        origin["agreement"] = dict(origin["agreement"])
        origin["machines"] = origin["agreement"].pop("machines", ())

    def take(key: str, kind: object, default: object = None) -> Any:
        return validated(kind, origin.pop(key, default), f"origin.{key}.")

    rules = {rule.name: origin.pop(rule.name) for rule in fields(Rules) if rule.name in origin}
    return Manifest(
        schema=take("agreement", DataSchema | None),
        members=take("machines", tuple[Member, ...], ()),
        data_digest=take("data_digest", str | None),
        model_digest=take("model_digest", str | None),
        validates=take("validates", bool, False),
        rules=validated(Rules, rules, "origin."),
        settings=parse_settings({**values, "origin": origin}),
    )


def manifest_to_json(manifest: Manifest) -> str:
    return json.dumps(manifest_to_values(manifest))


@lru_cache(maxsize=4)
def manifest_from_json(text: str) -> Manifest:
    return manifest_from_values(json.loads(text))
