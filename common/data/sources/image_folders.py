"""Read images from `folder/NODE/CLASS/`, with the test set in `folder/test/CLASS/`."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from common.data.samples import Samples
from common.errors import InputError
from common.tables.column import tidy_name

TEST = "test"
_SUFFIXES = {".png", ".jpg", ".jpeg", ".bmp", ".tif", ".tiff", ".webp"}


def image_paths(root: Path, owner: str) -> list[Path]:
    """Return the images of one node, or of the test set."""
    folder = root / owner
    if folder.parent != root or owner == ".." or not folder.is_dir():
        raise InputError(f"data.folder={root} has no folder named {owner!r}")
    return images_in(folder)


def machine_folders(root: Path) -> dict[str, Path]:
    """Return each machine's folder by its name. The test set's folder is no machine."""
    folders = [path for path in sorted(root.glob("[!.]*")) if path.is_dir() and path.name != TEST]
    if not folders:
        raise InputError(f"data.folder={root} has no folder for any machine")
    return {tidy_name(path.name): path for path in folders}


def images_in(folder: Path) -> list[Path]:
    """Return the images in a folder's class folders. Raises InputError if there are none."""
    paths = sorted(
        path
        for path in folder.glob("*/*")
        if path.suffix.lower() in _SUFFIXES
        and not path.name.startswith(".")
        and not path.parent.name.startswith(".")
    )
    if not paths:
        raise InputError(f"{folder} has no images; they belong in one folder for each class")
    return paths


def training_paths(root: Path, classes: list[str]) -> dict[Path, int]:
    """Return the class number of every machine's training images, by path."""
    return {
        path: classes.index(path.parent.name)
        for path in sorted(root.glob("[!.]*/*/[!.]*"))
        if path.suffix.lower() in _SUFFIXES
        and path.parent.name in classes
        and path.parent.parent.name != TEST
    }


def class_names(root: Path) -> list[str]:
    """Return the classes, which are the folders of the test set."""
    return sorted({path.parent.name for path in image_paths(root, TEST)})


def labelled_paths(root: Path, owner: str, classes: list[str]) -> dict[Path, int]:
    """Return the class number of each of one owner's images, by path."""
    paths = image_paths(root, owner)
    for path in paths:
        if path.parent.name not in classes:
            raise InputError(f"{path.parent}: this class is missing from {root / TEST}")
    return {path: classes.index(path.parent.name) for path in paths}


def read_images(labelled: Mapping[Path, int | str], size_px: int) -> Samples:
    """Read images as RGB squares of this size, with the channels first."""
    images = np.empty((len(labelled), 3, size_px, size_px), np.uint8)
    for index, path in enumerate(labelled):
        try:
            with Image.open(path) as file:
                image = ImageOps.exif_transpose(file)
                if image.mode.startswith(("I", "F")):  # converting would clip them to white
                    raise OSError("more than 8 bits a channel")
                pixels = np.asarray(image.convert("RGB").resize((size_px, size_px)))
        except (OSError, Image.DecompressionBombError) as error:
            raise InputError(f"{path}: cannot read this image: {error}") from None
        images[index] = pixels.transpose(2, 0, 1)
    return Samples(images, np.array(list(labelled.values())))
