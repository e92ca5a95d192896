"""Write the events that say which nodes have left, returned or joined."""

from collections.abc import Collection

from common.state.members import Member
from common.wording import counted
from server.round.scenario import Scenario


class MembershipLog:
    """This remembers what was last said of each node, so that each change is said once."""

    def __init__(self) -> None:
        self._offline: set[int] = set()
        self._members: dict[int, Member] = {}

    def changes(self, scenario: Scenario, offline: Collection[int]) -> list[str]:
        """Return a sentence for each node whose state has changed since the last call."""
        was_offline, self._offline = self._offline, set(offline)
        news = dict.fromkeys(was_offline - self._offline, "is back")
        news |= dict.fromkeys(self._offline - was_offline, "is offline; the run goes on without it")
        for node, member in enumerate(scenario.manifest.members):
            before = self._members.get(node)
            if member.problem and member != before:
                news[node] = f"sits out: {member.problem}"
            elif before and member != before:
                news[node] = f"joins, with {counted(member.train + member.test, 'sample')}"
                if member.left_out:
                    news[node] += f"; {member.left_out} more lack a value or an agreed class"
            self._members[node] = member
        return [f"{scenario.names[node]} {news[node]}" for node in sorted(news)]
