"""These settings choose the scheduler that plans a round, and its options."""

from typing import Annotated, Literal

from pydantic import Field

from common.settings.quantities import BelowOne, Count, Exponent, Maybe, Share, checked


@checked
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
    function: Maybe[str] = None
    search: Literal["ternary", "scan"] = "ternary"
    power: Literal["spca", "exact", "max"] = "spca"
    spca_tolerance: Share = 1e-4
    spca_iterations: Annotated[Count, Field(le=1000)] = 50
    ris_elements: Annotated[Count, Field(le=4096)] = 64
    gap: BelowOne = 0.003
    battery_weight: Exponent = 0.0
    age_weight: Exponent = 0.0
    max_hops: Maybe[Count] = 2
    objective: Literal["uplink", "total"] = "uplink"

    @property
    def may_relay(self) -> bool:
        direct = not self.function and self.name in ("one_hop", "ris", "ideal")
        return not direct and self.max_hops != 1

    @property
    def label(self) -> str:
        """Return the name that summaries show for this scheduler."""
        if self.function:
            return self.function.rpartition(":")[2]
        if self.name == "ris":
            return f"ris_{self.ris_elements}"
        return f"{self.name}_max" if self.power == "max" else self.name

    def conflicts(self) -> dict[str, object]:
        """Map each message to whether its conflict between this group's values holds."""
        plain = not (self.name == "optimal" or self.function)
        return {
            "scheduler.battery_weight and scheduler.age_weight need scheduler=optimal": (
                (self.battery_weight or self.age_weight) and plain
            ),
            "scheduler.max_hops needs scheduler=optimal": self.max_hops != 2 and plain,
            "scheduler.objective needs scheduler=optimal": self.objective != "uplink" and plain,
            "scheduler=optimal chooses its own powers: drop scheduler.power=max": (
                self.name == "optimal" and self.power == "max"
            ),
        }
