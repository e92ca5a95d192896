"""Quicker ways to compute a user's convolutional network on a CPU.

Each is kept only if a seeded trial gives the same as without it. No clock is read, so every process
decides alike. Names, shapes and the order of the weights stay as they were.
"""

from collections.abc import Callable
from itertools import pairwise

import torch
from torch import Tensor, nn

from common.errors import InputError
from common.learning.cpu_speedups.folding import fold_first_blocks

Findings = dict[str, list[Tensor]]
"""What a trial saw, by kind: outputs, gradients and so on."""
Undo = list[Callable[[], object]]

# Rounding can move a pooling's winner or a ReLU's side, and the gradient then changes by a step.
_TOLERANCE = 1e-2
_NOISE = 1e-3
"""A smaller share of its kind may be all rounding, as is a bias's gradient before a BatchNorm."""


def take_shortcuts(module: nn.Module, trial: Callable[[], Findings]) -> dict[str, bool]:
    """For each that applies to the module, whether it was kept."""
    if not any(isinstance(part, nn.Conv2d) for part in module.modules()):
        return {}
    expected, kept = trial(), {}
    shortcuts = {
        "channels last": _channels_last,
        "pooling first": _pool_first,
        "a folded first block": fold_first_blocks,
    }
    for name, shortcut in shortcuts.items():
        if not (undo := shortcut(module)):
            continue
        try:
            kept[name] = _agree(trial(), expected)
        except InputError:  # such as `view`, which needs the usual layout
            kept[name] = False
        if not kept[name]:
            for step in reversed(undo):
                step()
    return kept


def _channels_last(module: nn.Module) -> Undo:
    """Lay kernels out with the channel innermost. Their feature maps then follow."""

    def lay_out(weight: nn.Parameter) -> Callable[[], None]:
        before, weight.data = weight.data, weight.data.to(memory_format=torch.channels_last)
        return lambda: setattr(weight, "data", before)

    layers = (p for p in module.modules() if isinstance(p, nn.Conv2d | nn.ConvTranspose2d))
    return [lay_out(w) for p in layers for w in p.parameters(recurse=False) if w.ndim == 4]


def _pool_first(module: nn.Module) -> Undo:
    """ReLU commutes with max-pooling, and has less to do after it."""

    def exchange(chain: nn.Sequential, place: int) -> Callable[[], object]:
        chain[place], chain[place + 1] = chain[place + 1], chain[place]
        return lambda: exchange(chain, place)

    return [
        exchange(chain, place)
        for chain in [part for part in module.modules() if type(part) is nn.Sequential]
        for place, pair in enumerate(pairwise(list(chain)))
        if tuple(map(type, pair)) == (nn.ReLU, nn.MaxPool2d)
    ]


def _agree(found: Findings, expected: Findings) -> bool:
    if _shapes(found) != _shapes(expected):
        return False
    for kind, tensors in expected.items():
        floor = _NOISE * max(map(_norm, tensors), default=0)
        for ours, theirs in zip(found[kind], tensors, strict=True):
            if not _norm(ours - theirs) <= _TOLERANCE * max(_norm(theirs), floor):
                return False
    return True


def _shapes(findings: Findings) -> object:
    return {kind: [tensor.shape for tensor in tensors] for kind, tensors in findings.items()}


def _norm(tensor: Tensor) -> float:
    return float(tensor.abs().double().square().sum().sqrt())
