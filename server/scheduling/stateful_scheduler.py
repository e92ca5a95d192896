"""Run a scheduler that is a class. Its attributes pass from round to round as JSON, never pickled.

So a round stays a function of its inputs, a trial plan leaves no trace, and resuming is exact.
"""

import base64
import json
from collections import Counter, OrderedDict, defaultdict, deque
from dataclasses import replace
from typing import Any

import numpy as np

from common.settings import Settings
from common.wireless.plan import ChannelState, Plan

_PLAIN = (type(None), bool, int, float, str)
_LISTS: dict[str, Any] = {kind.__name__: kind for kind in (list, tuple, set, frozenset)}
_DICTS: dict[str, Any] = {kind.__name__: kind for kind in (dict, Counter, OrderedDict)}
_FACTORIES: dict[str, Any] = {kind.__name__: kind for kind in (int, float, list, dict, set)}
_BITS = ("PCG64", "PCG64DXSM", "MT19937", "Philox", "SFC64")


def plan_with_state(kind: type, state: ChannelState, settings: Settings) -> Any:
    """Restore an instance of `kind` from the state, call it, and save it in the plan it returns."""
    scheduler = kind()
    if state.scheduler_state:
        _restore(scheduler, _decoded(json.loads(state.scheduler_state)))
    plan = scheduler(state, settings)
    if not isinstance(plan, Plan):
        return plan
    return replace(plan, scheduler_state=json.dumps(_encoded(scheduler.__getstate__())).encode())


def _restore(scheduler: Any, kept: Any) -> None:
    if hasattr(scheduler, "__setstate__"):
        scheduler.__setstate__(kept)
        return
    for attributes in kept if isinstance(kept, tuple) else [kept]:  # a pair with __slots__
        for name, value in (attributes or {}).items():
            object.__setattr__(scheduler, name, value)


def _encoded(value: Any) -> Any:
    """Convert a value for JSON. Plain values stay, and others become [kind, content, option]."""
    kind = type(value)
    if kind in _PLAIN:
        return value
    if kind in _LISTS.values() or kind is deque:
        return [kind.__name__, list(map(_encoded, value)), getattr(value, "maxlen", None)]
    factory = getattr(value, "default_factory", None)
    if kind in _DICTS.values() or (kind is defaultdict and factory in _FACTORIES.values()):
        pairs = [list(map(_encoded, pair)) for pair in value.items()]
        return [kind.__name__, pairs, factory and factory.__name__]
    if (kind is np.ndarray or isinstance(value, np.generic)) and value.dtype.kind in "biufcU":
        shape = value.shape if kind is np.ndarray else None
        return ["numpy", base64.b64encode(value.tobytes()).decode(), [value.dtype.str, shape]]
    if kind is np.random.Generator and type(value.bit_generator).__name__ in _BITS:
        return ["generator", _encoded(value.bit_generator.state), None]
    raise TypeError(
        f"a {kind.__name__} cannot be kept between rounds. Keep numbers, text, NumPy's arrays and "
        "generators, and containers of these; __getstate__ can leave out or convert the rest"
    )


def _decoded(saved: Any) -> Any:
    """Rebuild the value that `_encoded` converted."""
    if not isinstance(saved, list):
        return saved
    kind, content, option = saved
    if kind == "numpy":
        array = np.frombuffer(base64.b64decode(content), option[0])
        return array[0] if option[1] is None else array.reshape(option[1]).copy()
    if kind == "generator":
        state = _decoded(content)
        bits = getattr(np.random, _BITS[_BITS.index(state["bit_generator"])])()
        bits.state = state
        return np.random.Generator(bits)
    if kind in _LISTS or kind == "deque":
        items = map(_decoded, content)
        return _LISTS[kind](items) if kind in _LISTS else deque(items, option)
    pairs = {_decoded(key): _decoded(value) for key, value in content}
    return _DICTS[kind](pairs) if kind in _DICTS else defaultdict(_FACTORIES[option], pairs)
