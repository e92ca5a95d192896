"""Define the interface of every source of data, and join machines into a data set."""

import math
from collections import Counter
from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from common.data.preprocessor import Preprocessor, display_label
from common.data.samples import FEW_CLASSES, ClassBalance, Dataset, Samples, joined
from common.errors import log
from common.learning.task import TASKS
from common.protocol.profile import Profile
from common.state.schema import DataSchema, Label

FEWEST_SUMMED = 3
"""A node tells no mean or spread of fewer values, since those would give the values away."""


class Machine(Protocol):
    """Holds one owner's data. It describes itself, and then makes samples that fit a schema."""

    def profile(self) -> Profile:
        """Return the counts and sums from which the schema is made."""

    def digest(self) -> str:
        """Return a hash of the data, by which a node notices that it has changed."""

    def samples(self, schema: DataSchema) -> tuple[Samples, Samples]:
        """Return the training samples and the held-out ones."""


def counts_of(labels: NDArray[Any], values: tuple[Label, ...] | None) -> tuple[int, ...]:
    """Count how often each of the values is a label."""
    if not values:
        return ()
    counts = Counter(labels.tolist())
    return tuple(counts[value] for value in values)


def warn_of_many_classes(count: int) -> None:
    """Warn that so many classes may really be a quantity."""
    if count > FEW_CLASSES:
        log.warning(
            f"The labels are {count:,} different integers, each taken as a class. If they are a "
            "quantity, set train.task=regression; train.task=classification ends this warning."
        )


def dataset_of(
    parts: Mapping[str, tuple[Samples, Samples]], schema: DataSchema, preprocessor: Preprocessor
) -> Dataset:
    """Join the machines' training and held-out samples. A node that is no machine gets none."""
    own_tests = {name: held_out for name, (_, held_out) in parts.items()}
    test, zeros = joined(list(own_tests.values())), (0,) * len(schema.classes)
    names = tuple(str(display_label(label)) for label in schema.classes)
    return Dataset(
        test=test,
        classes=len(schema.classes) or math.prod(schema.form.target_shape),
        shard=lambda _, name: parts[name][0] if name in parts else test[:0],
        task=TASKS[schema.task],
        preprocessor=preprocessor,
        balance=ClassBalance(names, schema.train_counts or zeros, schema.test_counts or zeros),
        mean_target=np.array(0.0 if schema.form.kind == "tables" else schema.target_mean),
        own_tests=own_tests,
    )
