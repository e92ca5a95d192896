"""Load a run's data: the test set and each node's samples, from whichever source it has."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from common.arrays import Indices
from common.data import shared
from common.data.on_nodes.membership import local_sources
from common.data.on_nodes.reading import own_samples
from common.data.partition import shard_sizes
from common.data.preprocessor import Preprocessor
from common.data.samples import Dataset, Samples, no_labels
from common.data.scaling_file import preprocessor_of
from common.data.sources import image_folders
from common.data.sources.machine import dataset_of
from common.learning.task import CLASSIFICATION, RECONSTRUCTION, REGRESSION
from common.randomness import generator
from common.state.manifest import Manifest
from common.state.schema import DataSchema

_DUMMIES = 24


def load_dataset(manifest: Manifest) -> Dataset:
    """Return the run's real samples. Raises InputError if this computer does not have them."""
    if not manifest.schema:
        return shared.load_shared(manifest)
    joined = {member.name for member in manifest.members if member.digest and not member.problem}
    sources = [source for source in local_sources(manifest) if source.name in joined]
    parts = {source.name: own_samples(source, manifest) for source in sources}
    preprocessor = preprocessor_of(manifest.schema, manifest.settings.data, manifest.members)
    return dataset_of(parts, manifest.schema, preprocessor)


def dataset_for_model(manifest: Manifest) -> Dataset:
    """Return what every process builds the model on: dummy samples if the nodes keep the data."""
    if not manifest.schema:
        return shared.load_shared(manifest)
    preprocessor = preprocessor_of(manifest.schema, manifest.settings.data, manifest.members)
    return dummy_dataset(manifest.schema, preprocessor)


def dummy_dataset(schema: DataSchema, preprocessor: Preprocessor) -> Dataset:
    """Return a few random test samples that fit the schema, and no others."""
    spec = schema.form
    rng = generator(0, "made-up samples")

    def like_targets(shape: tuple[int, ...]) -> np.ndarray:
        values = rng.standard_normal((_DUMMIES, *shape))
        if spec.kind != "tables":  # those are standardised
            values = schema.target_mean + schema.target_std * values
        return values.astype(np.float32)

    # Positive, for a model that takes a logarithm; and integers are 0 or 1, for an embedding.
    inputs = rng.random((_DUMMIES, *spec.shape))
    if spec.dtype == "uint8":
        inputs *= 256
    elif spec.dtype not in ("float32", "complex64"):
        inputs = inputs.round()
    elif schema.task == RECONSTRUCTION.name:
        inputs = like_targets(spec.shape)
    labels = no_labels(_DUMMIES)
    if schema.task == CLASSIFICATION.name:
        labels = rng.integers(len(schema.classes), size=_DUMMIES)
    elif schema.task == REGRESSION.name:
        labels = like_targets(spec.target_shape)
    test = Samples(inputs.astype(spec.dtype), labels, spec.from_pil)
    return dataset_of({"": (test[:0], test)}, schema, preprocessor)


def recorded_names(manifest: Manifest) -> tuple[str, ...] | None:
    """Return the names of the machines, if the data names them."""
    if manifest.members:
        return tuple(member.name for member in manifest.members)
    return shared.table_names(manifest) if manifest.settings.data.name == "tables" else None


def sample_counts(manifest: Manifest, names: Sequence[str]) -> Indices:
    """Return how many training samples each node has. This reads no image to find out."""
    data = manifest.settings.data
    if manifest.members:
        return np.array([member.train for member in manifest.members])
    owners = recorded_names(manifest) or ()
    shared.check_names(owners, names, f"data.folder={data.folder} has a recording")
    if owners or data.function or manifest.validates:
        shard = load_dataset(manifest).shard
        return np.array([len(shard(node, name)) for node, name in enumerate(names)])
    if data.name == "folders":
        root = Path(str(data.folder))
        classes = image_folders.class_names(root)
        return np.array([len(image_folders.labelled_paths(root, name, classes)) for name in names])
    return shard_sizes(manifest.settings.seed, len(names), data)
