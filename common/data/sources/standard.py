"""Find, download and read Fashion-MNIST, MNIST and CIFAR-10."""

import gzip
import os
import shutil
import socket
import sys
import zlib
from contextlib import redirect_stdout, suppress
from pathlib import Path
from typing import Any

import numpy as np
from filelock import FileLock
from numpy.typing import NDArray

from common.data.samples import Samples
from common.data.sources import debian
from common.errors import InputError, log
from common.settings import Data

DEBIAN_FOLDER = Path("/usr/share/datasets/fashion-mnist")
_DEBIAN_PACKAGE = "dataset-fashion-mnist"
_TORCHVISION_NAMES = {"fashion_mnist": "FashionMNIST", "mnist": "MNIST", "cifar10": "CIFAR10"}
_IDX_FILES = (
    "train-images-idx3-ubyte",
    "train-labels-idx1-ubyte",
    "t10k-images-idx3-ubyte",
    "t10k-labels-idx1-ubyte",
)
_MAX_IDX_BYTES = 1_000_000_000
_SOCKET_TIMEOUT_S, _LOCK_TIMEOUT_S = 30, 1800


def cache_folder() -> Path:
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "relayfl"


def read_standard(data: Data) -> tuple[Samples, Samples]:
    """Return the training and the test set, and download them first if they are missing."""
    if data.folder:
        return _read(Path(data.folder), data.name)
    if data.name == "fashion_mnist" and _idx_paths(DEBIAN_FOLDER, data.name):
        return _read(DEBIAN_FOLDER, data.name)
    root = cache_folder()
    with suppress(InputError):
        return _read(root, data.name)
    try:
        root.mkdir(parents=True, exist_ok=True)
        with FileLock(root / "download.lock", timeout=_LOCK_TIMEOUT_S):
            with suppress(InputError):  # a parallel job may have fetched it meanwhile
                return _read(root, data.name)
            _fetch(root, data.name)
    except OSError as error:
        raise InputError(
            f"cannot keep {data.name} in {root} ({error}): set data.folder or XDG_CACHE_HOME"
        ) from None
    return _read(root, data.name)


def _read(root: Path, name: str) -> tuple[Samples, Samples]:
    if name == "cifar10":
        return _read_cifar10(root)
    paths = _idx_paths(root, name)
    if not paths:
        raise InputError(f"data.folder={root} must hold {', '.join(_IDX_FILES)} (or .gz)")
    images, labels, test_images, test_labels = map(_read_idx, paths, (3, 1, 3, 1))
    sets = Samples(images[:, None], labels), Samples(test_images[:, None], test_labels)
    for samples, path in zip(sets, paths[::2], strict=True):
        if len(samples.inputs) != len(samples) or not len(samples):
            raise InputError(f"{path}: {len(samples.inputs)} images for {len(samples)} labels")
    return sets


def _idx_paths(root: Path, name: str) -> list[Path] | None:
    for folder in (root, root / _TORCHVISION_NAMES[name] / "raw"):
        forms = [(folder / file, folder / f"{file}.gz") for file in _IDX_FILES]
        paths = [plain if plain.is_file() else packed for plain, packed in forms]
        if all(path.is_file() for path in paths):
            return paths
    return None


def _read_idx(path: Path, dimensions: int) -> NDArray[Any]:
    try:
        with gzip.open(path) if path.suffix == ".gz" else path.open("rb") as file:
            content = file.read(_MAX_IDX_BYTES)
        if content[:4] != bytes([0, 0, 8, dimensions]):
            raise ValueError("not an IDX file of this kind")
        shape = np.frombuffer(content, ">u4", dimensions, 4)
        return np.frombuffer(content, np.uint8, offset=4 + 4 * dimensions).reshape(shape)
    except (OSError, EOFError, ValueError, zlib.error) as error:
        raise InputError(f"{path} is truncated or damaged ({error}); fetch it again") from None


def _fetch(root: Path, name: str) -> None:
    """Download a set. Leftovers go first, as torchvision would take them for the whole."""
    raw, trouble = root / _TORCHVISION_NAMES[name] / "raw", ""
    if name == "cifar10":
        shutil.rmtree(root / "cifar-10-batches-py", ignore_errors=True)
    for file in _IDX_FILES:
        (raw / file).unlink(missing_ok=True)
    if name == "fashion_mnist" and debian.has_apt():
        log.info("Fetching Debian's %s into %s", _DEBIAN_PACKAGE, root)
        try:
            return debian.fetch(_DEBIAN_PACKAGE, [f"{file}.gz" for file in _IDX_FILES], raw)
        except debian.AptError as error:
            trouble = f" Debian's {_DEBIAN_PACKAGE} failed too: {error}"
            log.warning("apt-get could not fetch it: %s", error)
    try:
        _download(root, name)
    except (OSError, RuntimeError) as error:
        reason = " ".join(str(error).split())
        raise InputError(f"cannot download {name}: set data.folder. {reason}{trouble}") from None


def _download(root: Path, name: str) -> None:
    from torchvision import datasets  # seconds to import

    log.info("Downloading %s to %s", name, root)
    before = socket.getdefaulttimeout()
    socket.setdefaulttimeout(_SOCKET_TIMEOUT_S)
    try:
        with redirect_stdout(sys.stderr):
            getattr(datasets, _TORCHVISION_NAMES[name])(str(root), download=True)
    finally:
        socket.setdefaulttimeout(before)


def _read_cifar10(root: Path) -> tuple[Samples, Samples]:
    """Read CIFAR-10's binary version, or else torchvision's files.

    Those are pickles, which torchvision opens only if they have the published checksums.
    """
    for folder in (root, root / "cifar-10-batches-bin"):
        if (folder / "test_batch.bin").is_file():
            train = [folder / f"data_batch_{number}.bin" for number in range(1, 6)]
            return _read_cifar_binary(train), _read_cifar_binary([folder / "test_batch.bin"])
    from torchvision.datasets import CIFAR10

    try:
        sets = [CIFAR10(str(root), train=train) for train in (True, False)]
    except RuntimeError:
        raise InputError(f"data.folder: {root} holds no intact CIFAR-10") from None
    train_set, test_set = (Samples(s.data.transpose(0, 3, 1, 2), np.array(s.targets)) for s in sets)
    return train_set, test_set


def _read_cifar_binary(paths: list[Path]) -> Samples:
    batches = []
    for path in paths:
        try:
            batches.append(np.fromfile(path, np.uint8).reshape(-1, 1 + 3 * 32 * 32))
        except (OSError, ValueError) as error:
            raise InputError(f"{path} is missing or truncated ({error})") from None
    records = np.concatenate(batches)
    return Samples(records[:, 1:].reshape(-1, 3, 32, 32), records[:, 0])
