"""Assign each Flower node its place on the floor."""

from collections.abc import Collection, Mapping
from typing import Any, Protocol

from common.errors import InputError, log
from common.settings import Settings
from common.settings.wireless import MAX_NODES
from common.wireless.floor import natural, numbered
from common.wireless.site import Site, load_site
from common.wording import counted, listed, name_hint

NO_REPLY = "no reply came"
NodeId = int | str
"""This is a node's id in Flower."""
Claim = str | int | None
"""This is a node's name, its partition id, or None if it has given neither."""


class NodeDirectory(Protocol):
    """This lists the nodes of the federation."""

    def registered(self, chosen: Collection[NodeId]) -> dict[NodeId, str | None]:
        """Return every node in the order of registration, with its name if it has one."""

    def call(
        self, ids: Collection[NodeId], timeout_s: float
    ) -> tuple[dict[NodeId, Mapping[str, Any]], str]:
        """Return what each node that answers says of its place, and why any other did
        not answer.
        """


class Places:
    """This assigns places.

    A node keeps its place, and a floor without files grows with the federation.
    """

    def __init__(self, settings: Settings, roll_call: bool) -> None:
        self._settings, self._roll_call = settings, roll_call
        self._is_fixed = bool(settings.network.layout or settings.channel.file)
        self._site = load_site(settings) if self._is_fixed else None
        self._names = list(self._site.floor.names) if self._site else []
        self._claims: dict[NodeId, Claim] = {}
        self.holders: dict[int, NodeId] = {}
        """This holds the Flower id at each place that was ever taken."""

    @property
    def site(self) -> Site:
        if self._site is None or len(self._site.floor.names) != len(self._names):
            self._site = load_site(self._settings, tuple(self._names))
        return self._site

    def take(self, directory: NodeDirectory, chosen: Collection[NodeId]) -> dict[NodeId, int]:
        """Place all newcomers, and return the places of the chosen nodes that have one."""
        registered = directory.registered(chosen)
        placed, is_first = set(self.holders.values()), not self.holders
        claims: Mapping[NodeId, Claim] = {i: w for i, w in registered.items() if i not in placed}
        if self._roll_call:
            claims = self._ask(directory, claims.keys())
        else:
            claims = {i: claim if claim in self._names else None for i, claim in claims.items()}
        # Those who name a place come before those who take any.
        for id_ in sorted(claims, key=lambda i: _rank(claims[i])):
            try:
                self.holders[self._place_for(claims[id_], registered.keys())] = id_
            except InputError as error:
                if is_first:
                    self.holders.clear()
                    raise
                log.warning("Flower's node %s is left out: %s.", id_, error)
        if is_first:
            self._explain(claims)
        return {id_: place for place, id_ in self.holders.items() if id_ in chosen}

    def _ask(self, directory: NodeDirectory, ids: Collection[NodeId]) -> dict[NodeId, Claim]:
        unknown = [id_ for id_ in ids if id_ not in self._claims]
        answers, excuse = directory.call(unknown, self._settings.runtime.start_timeout_s)
        self._claims |= {id_: self._claim_of(said) for id_, said in answers.items()}
        if silent := [id_ for id_ in ids if id_ not in self._claims]:
            if not self._claims:
                raise InputError(
                    f"roll_call=True, but no node answered it ({excuse}). The ClientApp needs "
                    "relayfl.name_mod as its first mod, and to start within runtime.start_timeout_s"
                )
            log.warning(
                "Left out until they answer the roll call: %s (%s).", listed(silent), excuse
            )
        return {id_: self._claims[id_] for id_ in ids if id_ in self._claims}

    def _claim_of(self, said: Mapping[str, Any]) -> Claim:
        if "name" in said:
            return str(said["name"])
        if isinstance(count := said.get("num-partitions"), int):
            self._grow_to(count)
        if "partition-id" not in said:
            return None
        number = str(said["partition-id"])
        return int(number) if number.isdecimal() else number

    def _grow_to(self, count: int) -> None:
        if not self._is_fixed and len(self._names) < count <= MAX_NODES:
            unused = [name for name in numbered(2 * count) if name not in self._names]
            self._names += unused[: count - len(self._names)]

    def _place_for(self, claim: Claim, online: Collection[NodeId]) -> int:
        names = self._names
        if claim is None:
            free = [place for place in range(len(names)) if place not in self.holders]
            if not free:
                self._grow_to(len(names) + 1)
            vacated = [place for place, id_ in sorted(self.holders.items()) if id_ not in online]
            for place in (*free, *range(len(self.holders), len(names)), *vacated):
                if place in vacated:
                    log.warning("A new node takes the place of %s, which has left.", names[place])
                return place
            raise InputError(
                f"the federation has {counted(len(online), 'node')}, and the floor only "
                f"{counted(len(names), 'machine')}; add to its file"
            )
        if isinstance(claim, int):
            self._grow_to(claim + 1)
            if claim >= len(names):
                machines = counted(len(names), "machine")
                raise InputError(f"a node has partition-id {claim}, but the floor has {machines}")
        elif claim not in names:
            if self._is_fixed or claim in ("", "ES"):
                hint = name_hint(claim, names)
                raise InputError(f"a node is named {claim!r}, and no machine is; {hint}")
            names.append(claim)
        place = claim if isinstance(claim, int) else names.index(claim)
        if self.holders.get(place) in online:
            raise InputError(f"two nodes claim to be {names[place]}; check their node configs")
        return place

    def _explain(self, claims: Mapping[NodeId, Claim]) -> None:
        if None in claims.values():
            log.info(
                "Nodes that give no name stand on the floor in the order in which they registered. "
                "In simulation that is the order of their partitions. In deployment it may differ "
                "from run to run: use relayfl.name_mod and roll_call=True."
            )
        if empty := [name for place, name in enumerate(self._names) if place not in self.holders]:
            log.warning("No node stands at %s so far.", listed(empty))


def _rank(claim: Claim) -> tuple[Any, ...]:
    if isinstance(claim, str):
        return 1, natural(claim)
    return (2,) if claim is None else (0, claim)
