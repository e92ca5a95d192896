"""Count the work in a model's pass: its FLOPs, its feature maps and what it keeps in memory."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.utils.flop_counter import FlopCounterMode, conv_flop_count

from common.errors import log

_Shape = list[int]


class Count(NamedTuple):
    flops: int
    """Only matrix products and convolutions are counted."""
    map_values: int
    kept_bytes: int
    """This is the memory that is kept for the backward pass, apart from the weights."""


def count(module: nn.Module, run: Callable[[], object]) -> Count:
    """Count the work of `run`, which is the module's forward pass, and perhaps its backward one."""
    flops, map_values = count_work(run)
    return Count(flops, map_values, _kept_bytes(module, run))


def count_work(run: Callable[[], object]) -> tuple[int, int]:
    """Return the FLOPs, and the values in the feature maps, of whatever `run` does with PyTorch."""
    maps: list[int] = []

    def convolution(inputs: _Shape, weight: _Shape, *options: Any, out_shape: _Shape) -> int:
        maps.append(math.prod(out_shape))
        return int(conv_flop_count(inputs, weight, out_shape, transposed=options[4]))

    def backward(outputs: _Shape, inputs: _Shape, weight: _Shape, *options: Any, **_: Any) -> int:
        """Count each gradient as one forward pass. PyTorch's own formula ignores groups."""
        by_input, by_weight = options[-1][:2]
        maps.append(by_input * math.prod(inputs))
        each = conv_flop_count(inputs, weight, outputs, transposed=options[4])
        return int(each * (by_input + by_weight))

    aten = torch.ops.aten
    formulas = {
        aten.convolution: convolution,
        aten._convolution: convolution,
        aten.convolution_backward: backward,
        aten._trilinear: _trilinear,
    }
    counter = FlopCounterMode(display=False, custom_mapping=formulas)
    with _unfused(), _no_fast_attention(), counter:
        run()
    return counter.get_total_flops(), sum(maps)


def count_samples(run: Callable[[], object]) -> tuple[int, int]:
    """Return the numbers of samples and of batches that `run` trains on.

    The model is the first module with trainable weights that is called with gradients on.
    """
    models: list[nn.Module] = []
    sizes: list[int] = []

    def hook(module: nn.Module, inputs: tuple[Any, ...]) -> None:
        if not torch.is_grad_enabled():
            return
        if not models and any(weight.requires_grad for weight in module.parameters()):
            models.append(module)
        batch = next((each for each in inputs if isinstance(each, Tensor) and each.ndim), None)
        if models and module is models[0] and batch is not None:
            sizes.append(len(batch))

    with nn.modules.module.register_module_forward_pre_hook(hook):
        run()
    return sum(sizes), len(sizes)


def _trilinear(*arguments: Any, **_: Any) -> int:
    """Count `nn.Bilinear` or its gradient as one multiply-add for each value of the joint shape."""
    shapes = [list(shape) for shape in arguments[:3]]
    for shape, new_axes in zip(shapes, arguments[3:6], strict=True):
        for axis in sorted(new_axes):
            shape.insert(axis, 1)
    return 2 * math.prod(map(max, *shapes))


def count_as_pytorch(module: nn.Module, run: Callable[[], object]) -> Count:
    """Count with PyTorch's own formulas, as older runs did and still do when they are resumed.

    They are wrong for grouped convolutions and for frozen attention.
    """
    with _unfused(), FlopCounterMode(display=False) as counter:
        run()
    return Count(counter.get_total_flops(), 0, 0)


@contextmanager
def _unfused() -> Iterator[None]:
    """Turn off the fused kernels of RNNs and attention, which the FLOP counter cannot see."""
    with (
        torch.backends.mkldnn.flags(False, allow_tf32=None),
        torch.backends.cudnn.flags(enabled=False),
        sdpa_kernel(SDPBackend.MATH),
    ):
        yield


@contextmanager
def _no_fast_attention() -> Iterator[None]:
    was_enabled = torch.backends.mha.get_fastpath_enabled()
    torch.backends.mha.set_fastpath_enabled(False)
    try:
        yield
    finally:
        torch.backends.mha.set_fastpath_enabled(was_enabled)


def _kept_bytes(module: nn.Module, run: Callable[[], object]) -> int:
    """Return the size of the tensors that autograd saves during `run`, apart from the weights."""
    kept: dict[int, int] = {}
    own = {_address(tensor) for tensor in (*module.parameters(), *module.buffers())}

    def hook(tensor: Tensor) -> Tensor:
        address = _address(tensor)
        if address and address not in own:
            kept[address] = tensor.untyped_storage().nbytes()
        return tensor.detach()

    try:
        with torch.autograd.graph.saved_tensors_hooks(hook, lambda tensor: tensor):
            run()
    except RuntimeError as error:  # torch.func allows no such hook
        log.warning("The memory that a batch takes was not counted: %s", error)
        return 0
    return sum(kept.values())


def _address(tensor: Tensor) -> int:
    return tensor.untyped_storage().data_ptr() if tensor.layout == torch.strided else 0
