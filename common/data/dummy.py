"""Random samples of the agreed form. With them a model is built and tried without any real one."""

from collections.abc import Sequence

import numpy as np

from common.data import merging
from common.data.samples import ClassBalance, Dataset, Samples, no_labels
from common.data.scaling_file import scaling_rows, shown
from common.learning.task import CLASSIFICATION, RECONSTRUCTION, REGRESSION, TASKS
from common.randomness import generator
from common.settings import Data
from common.state.members import Member
from common.state.schema import DataSchema

_SAMPLES = 24


def dummy_dataset(agreement: DataSchema, members: Sequence[Member], data: Data) -> Dataset:
    form, task = agreement.form, TASKS[agreement.task]
    rng = generator(0, "made-up samples")

    def like_targets(shape: tuple[int, ...]) -> np.ndarray:
        values = rng.standard_normal((_SAMPLES, *shape))
        if form.kind != "tables":  # those are standardised
            values = agreement.target_mean + agreement.target_std * values
        return values.astype(np.float32)

    # Positive, for a model that takes a logarithm; and integers are 0 or 1, for an embedding.
    inputs = rng.random((_SAMPLES, *form.shape))
    if form.dtype == "uint8":
        inputs *= 256
    elif form.dtype not in ("float32", "complex64"):
        inputs = inputs.round()
    elif task is RECONSTRUCTION:
        inputs = like_targets(form.shape)
    labels = no_labels(_SAMPLES)
    if task is CLASSIFICATION:
        labels = rng.integers(len(agreement.classes), size=_SAMPLES)
    elif task is REGRESSION:
        labels = like_targets(form.target_shape)
    test = Samples(inputs.astype(form.dtype), labels, form.from_pil)
    return Dataset(
        test=test,
        classes=merging.outputs(agreement),
        shard=lambda node, name: test[:0],
        task=task,
        target_scale=merging.target_scale(agreement),
        scaling=scaling_rows(agreement, members, data),
        balance=ClassBalance(
            tuple(str(shown(name)) for name in agreement.classes),
            agreement.train_counts or (0,) * len(agreement.classes),
            agreement.test_counts or (0,) * len(agreement.classes),
        ),
        mean_target=np.array(0.0 if form.kind == "tables" else agreement.target_mean),
    )
