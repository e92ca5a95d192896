"""Speed up a user's convolutional network on a CPU, without changing what it computes.

A speed-up is kept only if a seeded trial gives the same results with it as without it. No clock is
read, so every process decides alike. The weights keep their names, shapes and order.
"""

from collections.abc import Callable
from itertools import pairwise

import torch
from torch import Tensor, nn

from common.errors import InputError
from common.learning.cpu_speedups.folding import fold_first_blocks

TrialTensors = dict[str, list[Tensor]]
"""These are the tensors that a trial computed, grouped by kind, such as outputs and gradients."""
Undo = list[Callable[[], object]]

# Rounding can move a pooling's maximum or a ReLU's side, and the gradient then changes by a step.
_TOLERANCE = 1e-2
_NOISE = 1e-3
"""A tensor below this fraction of the largest of its kind may be nothing but rounding error.

The gradient of a bias before a BatchNorm is an example.
"""


def take_shortcuts(module: nn.Module, trial: Callable[[], TrialTensors]) -> dict[str, bool]:
    """Try each speed-up that applies to the module, and return for each whether it was kept."""
    if not any(isinstance(part, nn.Conv2d) for part in module.modules()):
        return {}
    expected, kept = trial(), {}
    shortcuts = {
        "channels last": _channels_last,
        "pooling first": _pool_first,
        "a folded first block": fold_first_blocks,
    }
    for name, shortcut in shortcuts.items():
        undo = shortcut(module)
        if not undo:
            continue
        try:
            kept[name] = _all_close(trial(), expected)
        except InputError:  # such as `view`, which needs the usual layout
            kept[name] = False
        if not kept[name]:
            for step in reversed(undo):
                step()
    return kept


def _channels_last(module: nn.Module) -> Undo:
    """Store the kernels in channels-last memory format. Their feature maps then follow."""

    def convert(weight: nn.Parameter) -> Callable[[], None]:
        before, weight.data = weight.data, weight.data.to(memory_format=torch.channels_last)
        return lambda: setattr(weight, "data", before)

    layers = (p for p in module.modules() if isinstance(p, nn.Conv2d | nn.ConvTranspose2d))
    return [convert(w) for p in layers for w in p.parameters(recurse=False) if w.ndim == 4]


def _pool_first(module: nn.Module) -> Undo:
    """Move each max-pooling before its ReLU. The two commute, and ReLU then has less to do."""

    def swap(sequential: nn.Sequential, index: int) -> Callable[[], object]:
        sequential[index], sequential[index + 1] = sequential[index + 1], sequential[index]
        return lambda: swap(sequential, index)

    return [
        swap(sequential, index)
        for sequential in [part for part in module.modules() if type(part) is nn.Sequential]
        for index, pair in enumerate(pairwise(list(sequential)))
        if tuple(map(type, pair)) == (nn.ReLU, nn.MaxPool2d)
    ]


def _all_close(found: TrialTensors, expected: TrialTensors) -> bool:
    if found.keys() != expected.keys():
        return False
    for kind, tensors in expected.items():
        if [each.shape for each in found[kind]] != [each.shape for each in tensors]:
            return False
        floor = _NOISE * max(map(_norm, tensors), default=0)
        for ours, theirs in zip(found[kind], tensors, strict=True):
            if not _norm(ours - theirs) <= _TOLERANCE * max(_norm(theirs), floor):
                return False
    return True


def _norm(tensor: Tensor) -> float:
    return float(tensor.abs().double().square().sum().sqrt())
