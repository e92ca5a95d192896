"""These settings describe the data, the model, and how it is trained."""

from dataclasses import field
from typing import Annotated, Any, Literal

from pydantic import Field

from common.settings.quantities import (
    BelowOne,
    Count,
    Maybe,
    NonNegative,
    Positive,
    Several,
    Share,
    checked,
)

SCORING_BATCH = 100  # small enough for the activations to stay in the CPU's cache


@checked
class Data:
    name: Literal["fashion_mnist", "mnist", "cifar10", "folders", "tables"] = "fashion_mnist"
    function: Maybe[str] = None
    folder: Maybe[str] = None
    on_nodes: bool = False
    split: Literal["labels", "iid", "dirichlet"] = "labels"
    labels_per_node: Count = 2
    dirichlet_alpha: Positive = 0.5
    min_samples: Count = 200
    max_samples: Count = 400
    image_size_px: Annotated[Count, Field(ge=4, le=1024)] = 32
    target: str | None = None
    ignore: Annotated[tuple[str, ...], Several] = ()
    window: Annotated[Count, Field(le=100_000)] = 1
    test_fraction: Annotated[Share, Field(lt=1)] = 0.2
    test_machines: Annotated[tuple[str, ...], Several] = ()
    machine_column: str | None = None
    time_column: str | None = None
    columns: Annotated[tuple[str, ...], Several] = ()
    missing: Annotated[tuple[str, ...], Several] = ()
    scaling: Literal["fleet", "machine"] = "fleet"

    @property
    def keys_for_tables(self) -> list[str]:
        """Return the keys that are set, and that mean something only for tables."""
        keys = ("test_machines", "machine_column", "time_column", "columns", "missing", "scaling")
        return [f"data.{key}" for key in keys if getattr(self, key) != getattr(Data, key)]

    def conflicts(self) -> dict[str, object]:
        """Map each message to whether its conflict between this group's values holds."""
        tables = self.name == "tables"
        is_own = tables or self.on_nodes
        return {
            "data.min_samples exceeds data.max_samples": self.min_samples > self.max_samples,
            f"data.name={self.name} needs data.folder": (
                self.name in ("folders", "tables") and not (self.folder or self.on_nodes)
            ),
            "data.name=tables and data.function are two sources of data": tables and self.function,
            "data.target and data.ignore need data.name=tables or data.function": (
                (self.target or self.ignore) and not (is_own or self.function)
            ),
            "data.window and data.test_fraction need data.name=tables": (
                (self.window, self.test_fraction) != (1, Data().test_fraction) and not is_own
            ),
            f"{' and '.join(self.keys_for_tables)}: only for data.name=tables": (
                self.keys_for_tables and not is_own
            ),
            "data.columns has a name twice": len(set(self.columns)) < len(self.columns),
        }


@checked
class Model:
    function: Maybe[str] = None
    args: dict[str, Any] = field(default_factory=dict)
    conv1: Annotated[Count, Field(le=4096)] = 16
    conv2: Annotated[Count, Field(le=4096)] = 32
    hidden: Annotated[Count, Field(le=65536)] = 64
    dropout: BelowOne = 0.25


@checked
class Train:
    learning_rate: Positive = 0.01
    batch_size: Count = 32
    epochs: Count = 3
    steps: Maybe[Count] = None
    proximal_mu: NonNegative = 0.0
    precision: Literal["fp32", "bf16"] = "fp32"
    device: Literal["auto", "cpu", "cuda"] = "auto"
    task: Literal["auto", "classification", "regression", "reconstruction"] = "auto"
    loss: Maybe[str] = None
    optimizer: Literal["sgd", "adam"] = "sgd"
    momentum: BelowOne = 0.0
    weight_decay: NonNegative = 0.0
    balance: Annotated[NonNegative, Field(le=1)] = 0.0

    @property
    def copies_of_weights(self) -> int:
        """Return the number of weight-sized tensors that training holds besides the model.

        They are the received model, the gradient, the optimiser's state and FedProx's anchor.
        """
        moments = 2 if self.optimizer == "adam" else bool(self.momentum)
        return 2 + moments + bool(self.proximal_mu)


Encoding = Literal["none", "fp16", "int8", "int4", "topk"]


@checked
class Compression:
    method: Encoding = "none"
    downlink: Encoding = "none"
    topk_fraction: Share = 0.05


@checked
class Server:
    optimizer: Literal["average", "momentum", "adam"] = "average"
    learning_rate: Maybe[Positive] = None
    momentum: BelowOne = 0.9
