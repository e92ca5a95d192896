"""Quantities as people read them."""

import math

_PREFIXES = {-4: "p", -3: "n", -2: "µ", -1: "m", 0: "", 1: "k", 2: "M", 3: "G"}


def si(value: float, unit: str) -> str:
    """si(1.83e-5, "J") is '18.3 µJ'."""
    value = float(f"{value:.3g}")
    power = math.floor(math.log10(abs(value)) / 3) if value and math.isfinite(value) else 0
    power = min(max(power, min(_PREFIXES)), max(_PREFIXES))
    return f"{value / 1000**power:.3g} {_PREFIXES[power]}{unit}"


def at_most(share: float) -> str:
    """A bound is rounded up, so that it still holds."""
    return f"at most {max(math.ceil(share * 1e4), 1) / 100:.2f}%"
