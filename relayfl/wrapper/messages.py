"""Describe a wrapped round to the app's owner, in Flower's log and in the result's metrics."""

from collections.abc import Iterator, Mapping
from typing import Any

from common.errors import log
from common.files import Row
from common.wording import listed, si
from relayfl.terminal.summary import by_part
from server.energy.accounting import ENERGIES, RoundResult, total_energy_j
from server.engine.rounds import PlayedRound
from server.records.rows import GUESSED

_REPLACE_THE_APPS = ("participants", "relays", "transmit_energy_j")
_MISSING = {
    "late": "too late for the uplink",
    "lost": "the packet was lost",
    "undelivered": "the update got no further than a relay",
}


def missing_updates(result: RoundResult) -> Iterator[str]:
    """Yield a line on the nodes that trained in vain.

    A node that failed has an event of its own.
    """
    names = [result.round.scenario.names[node] for node in result.round.nodes]
    statuses = dict(zip(names, result.statuses(), strict=True))
    for status, why in _MISSING.items():
        if missing := [name for name in names if statuses[name] == status]:
            yield f"{why}: {listed(missing, len(missing))}"


def round_line(played: PlayedRound, spent: Mapping[str, float]) -> str:
    """Return the log's line for a round. `spent` adds up the run's rounds, including this one."""
    round_, totals = played.result.round, played.totals
    line = (
        f"Round {round_.number}: {totals['participants']} of {totals['planned']} planned updates "
        f"arrived, for {si(total_energy_j(totals), 'J')}. So far {by_part(spent)}."
    )
    return f"{line} Computation is a guess." if spent[GUESSED] else line


def round_metrics(apps: Mapping[str, Any], totals: Row, uncharged: Row) -> Row:
    """Return the app's train metrics together with ours."""
    ours = {key: totals[key] for key in ("participants", "relays", "late", "lost", *ENERGIES)}
    ours |= {"total_energy_j": total_energy_j(totals), GUESSED: totals[GUESSED], **uncharged}
    if replaced := [key for key in _REPLACE_THE_APPS if key in apps]:
        log.warning("Ours replace the app's train metrics %s.", ", ".join(replaced))
    for key in [key for key in ours if key in apps and key not in replaced]:
        log.warning("The app has a train metric %s, so ours is relayfl_%s.", key, key)
        ours[f"relayfl_{key}"] = ours.pop(key)
    return {**apps, **ours}
