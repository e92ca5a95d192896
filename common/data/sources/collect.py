"""Read a user's data sets into arrays, whatever form their samples take."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from PIL import Image
from torch.utils.data import DataLoader

from common.data.samples import Samples, Unusable, no_labels
from common.errors import log
from common.settings import Settings
from common.state.manifest import Manifest
from common.wording import listed

_LABEL_KEYS = ("label", "labels", "target", "targets", "y", "class", "fine_label")
_INPUT_KEYS = ("pixel_values", "image", "img", "input", "inputs", "x", "features", "signal", "data")
_ARRAYS = (np.ndarray, torch.Tensor)
_WANTED = "a data set is anything with __len__ and __getitem__, or a pair of arrays"


def collect(given: object, manifest: Manifest) -> tuple[Samples | list[Samples], Samples]:
    """Turn (train, test) into arrays. `train` may be a list with a set for each node."""
    if isinstance(given, Mapping) and given.keys() >= {"train", "test"}:
        given = given["train"], given["test"]
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise Unusable(f"it returned {_described(given)}, not (train, test)")
    train, test = given
    if is_set_for_each_node(train, test):
        return [_samples(part, manifest) for part in train], _samples(test, manifest)
    return _samples(train, manifest), _samples(test, manifest)


def is_set_for_each_node(train: object, test: object) -> bool:
    """Say whether `train` is a list of data sets, and not a list of samples."""
    if not isinstance(train, list | tuple) or not train:
        return False
    first = train[0]
    if isinstance(first, list):  # a set of samples, or one sample
        return not first or all(isinstance(each, tuple | Mapping) for each in first[:2])
    if isinstance(first, tuple):
        return _are_pairs_of_sets(train, test)
    return hasattr(first, "__len__") and not isinstance(first, (Mapping, str, *_ARRAYS))


def _is_pair_of_arrays(given: Any) -> bool:
    is_pair = isinstance(given, tuple) and len(given) == 2
    return is_pair and all(isinstance(part, _ARRAYS) and part.ndim for part in given)


def _are_pairs_of_sets(pairs: Sequence[Any], test: Any) -> bool:
    """Say whether each pair is a data set, and not one sequence with a label for each step."""
    if not all(_is_pair_of_arrays(pair) and len(pair[0]) == len(pair[1]) for pair in pairs):
        return False
    if _is_pair_of_arrays(test):
        return bool(pairs[0][0].ndim == test[0].ndim)
    return len({len(inputs) for inputs, _ in pairs}) > 1


def _described(value: object) -> str:
    size = f" of {len(value)}" if isinstance(value, tuple | list | Mapping) else ""
    return f"a {type(value).__name__}{size}"


def _samples(dataset: Any, manifest: Manifest) -> Samples:
    if isinstance(dataset, Samples):
        return dataset
    if isinstance(dataset, DataLoader):  # its sampler may hold the split
        raise Unusable(f"it gives a DataLoader; {_WANTED}, such as the loader's .dataset")
    is_sequence = hasattr(dataset, "__len__") and hasattr(dataset, "__getitem__")
    if isinstance(dataset, Mapping) or not is_sequence:
        raise Unusable(f"it gives {_described(dataset)}; {_WANTED}")
    if hasattr(dataset, "iloc"):  # a DataFrame's items are its columns
        dataset = dataset.to_dict("records")
    elif isinstance(dataset, tuple) and len(dataset) == 2 and isinstance(dataset[0], _ARRAYS):
        if len(dataset[0]) != len(dataset[1]):
            raise Unusable(f"it gives {len(dataset[0])} inputs with {len(dataset[1])} labels")
        dataset = list(zip(*dataset, strict=True))
    if not len(dataset):
        return Samples(np.zeros(0), no_labels(0))

    inputs, labels, keys, from_pil = [], [], None, False
    for index in range(len(dataset)):
        sample = dataset[index]
        if isinstance(sample, Mapping):
            keys = keys or _keys(sample, manifest.settings)
            values = [sample[key] for key in keys[0]]
            sample = (values if values[1:] else values[0], *(sample[key] for key in keys[1]))
        elif not isinstance(sample, tuple | list):
            sample = (sample,)
        if len(sample) not in (1, 2):
            raise Unusable(f"a sample is {_described(sample)}; wanted is an (input, label) pair")
        from_pil = isinstance(sample[0], Image.Image)
        inputs.append(_array(sample[0], manifest))
        labels.append(_array(sample[1], manifest) if sample[1:] else np.zeros(0, np.float32))
    stacked = _stacked(inputs, "input")
    if stacked.dtype.kind not in "biufc":
        raise Unusable(f"an input is {str(inputs[0])[:40]!r}; wanted are numbers or an image")
    return Samples(stacked, _stacked(labels, "label"), from_pil)


def _keys(sample: Mapping[str, Any], settings: Settings) -> tuple[list[str], list[str]]:
    """Return the keys of a dict's input, and that of its label if it has one."""
    data = settings.data
    found = f"a sample is a dict with the keys {listed(sample, 20)}"
    for key in filter(None, (data.target, *data.ignore)):
        if key not in sample:
            raise Unusable(f"{found}, and none is {key!r}")
    keys = [key for key in sample if key not in data.ignore]
    label = [data.target] if data.target else [k for k in keys if str(k).lower() in _LABEL_KEYS]
    rest = [key for key in keys if key not in label]
    inputs = [key for key in rest if str(key).lower() in _INPUT_KEYS]
    are_columns = all(_is_one_number(sample[key]) for key in rest)
    inputs = rest if len(rest) == 1 or are_columns else inputs
    unlabelled = len(keys) == 1 or settings.train.task == "reconstruction"
    if label[1:] or not (label or unlabelled) or not inputs or (inputs[1:] and not are_columns):
        raise Unusable(
            f"{found}; wanted are one input and one label. "
            "Name the label with data.target, and other keys with data.ignore=[a,b]"
        )
    if len(sample) > 2:
        label_name = listed(label) or "none"
        log.warning("A sample's input is %s; its label is %s.", listed(inputs, 20), label_name)
    return inputs, label


def _is_one_number(value: object) -> bool:
    if isinstance(value, _ARRAYS):
        return value.ndim == 0
    return isinstance(value, int | float | np.number | np.bool_)


def _array(value: object, manifest: Manifest) -> NDArray[Any]:
    """Return a value as a new array, since a data set may hand out one buffer again and again."""
    if isinstance(value, torch.Tensor):
        value = value.detach().cpu()
        value = (value.float() if value.dtype == torch.bfloat16 else value).numpy()
    elif isinstance(value, Image.Image) and manifest.rules.converts_inputs:
        plain = {"1": "L", "P": "RGB", "PA": "RGB", "CMYK": "RGB", "YCbCr": "RGB"}.get(value.mode)
        value = value.convert(plain) if plain else value
    elif isinstance(value, tuple | list) and value and isinstance(value[0], _ARRAYS):
        return _stacked([_array(part, manifest) for part in value], "part of a sample")
    return np.array(value)


def _stacked(arrays: Sequence[NDArray[Any]], what: str) -> NDArray[Any]:
    for index, array in enumerate(arrays):
        if array.shape != arrays[0].shape:
            raise Unusable(
                f"{what} {index} has shape {array.shape} and {what} 0 has {arrays[0].shape}; "
                "all must have one shape"
            )
    values = np.stack(arrays)
    if values.dtype.kind in "fc":
        with np.errstate(over="ignore"):
            values = values.astype(np.float32 if values.dtype.kind == "f" else np.complex64)
        for index in np.flatnonzero(~np.isfinite(values.reshape(len(values), -1)).all(axis=1))[:1]:
            raise Unusable(f"{what} {index} holds NaN or infinity")
    elif values.dtype.kind == "O":
        raise Unusable(f"{what} 0 is {str(arrays[0])[:40]!r}; wanted are numbers or a name")
    return values
