"""Count and report what a strategy exchanges with nodes by itself, which no plan covers."""

import threading
from collections import Counter

from flwr.app import RecordDict

from common.wording import counted, si
from relayfl.wrapper.contents import size_bytes


class Uncharged:
    def __init__(self) -> None:
        self._lock = threading.Lock()  # a strategy may call its nodes from many threads
        self.total, self._unsaid, self._unreported = Counter[str](), Counter[str](), Counter[str]()

    def add(self, content: RecordDict, is_reply: bool) -> None:
        new = {"replies" if is_reply else "messages": 1, "bytes": size_bytes(content)}
        with self._lock:
            for counter in (self.total, self._unsaid, self._unreported):
                counter.update(new)

    def take_news(self) -> str:
        """Describe in words the traffic since the last call."""
        news, self._unsaid = self._unsaid, Counter()
        return in_words(news) if news else ""

    def take_metrics(self) -> dict[str, int]:
        """Return the traffic since the last call, as metrics for the result."""
        new, self._unreported = self._unreported, Counter()
        return {f"uncharged_{kind}": new[kind] for kind in ("messages", "replies", "bytes")}


def in_words(counts: Counter[str]) -> str:
    replies = "1 reply" if counts["replies"] == 1 else f"{counts['replies']:,} replies"
    return (
        f"{counted(counts['messages'], 'message')} that the strategy sent itself and {replies}, "
        f"{si(counts['bytes'], 'B')} in all, are not charged, nor is the nodes' work on them"
    )
