"""Define `relayfl.run`, which trains from a script or a notebook."""

from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import torch

from common.data.samples import named_errors
from common.data.sources.collect import collect, is_set_for_each_node
from common.errors import InputError
from common.settings import Settings, flat
from common.state.manifest import Manifest
from common.user_code.in_memory import InMemoryObjects
from common.user_code.modules import undone_afterwards
from common.user_code.plugins import plugin
from common.user_code.seeding import seeded
from common.wireless.plan import ChannelState, Plan
from relayfl.config.compose import compose_settings, run_path
from relayfl.config.overrides import quoted
from relayfl.launch.runs import start_run
from relayfl.launch.scratch import scratch_folder
from relayfl.loading import Run, load
from relayfl.shadowing import own_packages


def run(
    overrides: Sequence[str] = (),
    *,
    model: torch.nn.Module | Callable[..., torch.nn.Module] | None = None,
    train: Any = None,
    test: Any = None,
    scheduler: Callable[[ChannelState, Settings], Plan] | None = None,
) -> Run:
    """Train in Flower simulation, as `relayfl run OVERRIDES` does.

    Args:
        overrides: Settings as on the command line, such as ["rounds=5", "network.nodes=4"].
        model: A module, or a function or class that builds one. A module's weights are the start,
            and stay untouched. The default is `model.function`, or else a built-in model.
        train: A data set, a pair of arrays, or a list with one of those for each node. The default
            is the data that the settings name.
        test: The test set. It is given together with `train`.
        scheduler: A function that takes a `ChannelState` and the `Settings`, and returns a `Plan`.

    Returns:
        The finished `Run`, as `relayfl.load` reads it from the run folder.

    Raises:
        InputError: A setting, the data or the model cannot be used.
        RunError: The run started, and could not go on.

    Example:
        >>> import relayfl, torch
        >>> x = torch.randn(3000, 8)
        >>> y = (x.sum(dim=1) > 0).long()
        >>> result = relayfl.run(  # doctest: +SKIP
        ...     ["rounds=5", "network.nodes=4"],
        ...     model=torch.nn.Linear(8, 2),
        ...     train=(x[500:], y[500:]),
        ...     test=(x[:500], y[:500]),
        ... )
        >>> accuracy = result.rounds[-1]["accuracy"]  # doctest: +SKIP
    """
    if (train is None) != (test is None):
        raise InputError("train= and test= go together")
    objects: dict[str, Any] = {"model.function": model, "scheduler.function": scheduler}
    objects = {key: value for key, value in objects.items() if value is not None}
    names = {} if train is None else {"data.function": "train"}
    for key, value in objects.items():
        if not callable(value):
            name = key.partition(".")[0]
            raise InputError(f"{name}= is a {type(value).__name__}; a file goes in {key}=")
        names[key] = getattr(value, "__name__", type(value).__name__)

    with scratch_folder() as scratch:
        in_memory = InMemoryObjects(Path(scratch))
        references = {key: in_memory.reference(name) for key, name in names.items()}
        words = [f"{key}={quoted(reference)}" for key, reference in references.items()]
        if is_set_for_each_node(train, test):
            words.append(f"network.nodes={len(train)}")
        words += [overrides] if isinstance(overrides, str) else overrides
        with own_packages():
            settings = compose_settings(words)
        _check(settings, references)
        if train is not None:  # read once, here, so that every process has the same samples
            source = plugin(settings, "data.function")
            with seeded(0, "data"), source.running(), named_errors("train=, test="):
                sets = collect((train, test), Manifest(settings))
            objects["data.function"] = partial(tuple, sets)
        for key, value in objects.items():
            in_memory.put(key, value)
        with own_packages(), undone_afterwards(), in_memory.offered(), torch.inference_mode(False):
            folder = start_run(settings, run_path(settings), "simulation")
    return load(folder.path)


def _check(settings: Settings, references: dict[str, str]) -> None:
    for key, reference in references.items():
        if flat(settings)[key] != reference:
            raise InputError(f"{key} is given twice: as an override, and as an argument")
    if references and settings.runtime.ray_address:
        raise InputError("runtime.ray_address: objects in memory reach only this machine's workers")
