"""Apply the round's mean change to the global model, and encode that for the broadcast."""

import numpy as np

from common.arrays import Weights
from common.errors import TrainingError, UpdateError
from common.learning.compression import Codec
from common.randomness import generator
from common.settings import Server, Settings

Moments = dict[str, np.ndarray]
_BETA2, _TAU = 0.99, 1e-3


def next_model(
    held: Weights,
    moments: Moments,
    change: Weights | None,
    codec: Codec,
    settings: Settings,
    round_: int,
) -> tuple[Weights, Moments, bytes]:
    """Return the new global model, the new moments, and the compressed broadcast if there is one.

    The global model is the one that nodes hold. What compression leaves out stays in the moments.
    """
    moments = dict(moments)
    weights = held + moments.pop("unsent") if "unsent" in moments else held
    if change is not None:
        weights, moments = step(weights, change, moments, codec.parameters, settings.server)
    if settings.compression.downlink == "none":
        return weights, moments, b""
    rng = generator(settings.seed, "broadcast", round_)
    try:
        broadcast, weights, unsent = encoded_step(held, weights, codec.for_downlink(), rng)
    except UpdateError:
        raise TrainingError("training diverged; lower the learning rates") from None
    return weights, moments | {"unsent": unsent}, broadcast


def step(
    weights: Weights, change: Weights, moments: Moments, parameters: int, options: Server
) -> tuple[Weights, Moments]:
    """Apply a change as FedAvg does, or by the update rules of Flower's FedAvgM and FedAdam.

    Only the first `parameters` entries get momentum. Flower's own classes give it to buffers
    too, which can drive a BatchNorm variance below zero.
    """
    own: np.ndarray = change[:parameters]
    beta = options.momentum
    if options.optimizer == "momentum":
        moments = {"first": beta * moments.get("first", 0) + own}
        own = (options.learning_rate or 1.0) * moments["first"]
    elif options.optimizer == "adam":
        moments = {
            "first": beta * moments.get("first", 0) + (1 - beta) * own,
            "second": _BETA2 * moments.get("second", 0) + (1 - _BETA2) * own**2,
            "steps": moments.get("steps", np.zeros(1)) + 1,
        }
        power = float(moments["steps"][0]) + 1
        rate = (options.learning_rate or 0.01) * (1 - _BETA2**power) ** 0.5 / (1 - beta**power)
        own = rate * moments["first"] / (np.sqrt(moments["second"]) + _TAU)
    return weights + np.concatenate([own, change[parameters:]], dtype=np.float32), moments


def encoded_step(
    held: Weights, wanted: Weights, codec: Codec, rng: np.random.Generator
) -> tuple[bytes, Weights, Weights]:
    """Return the broadcast, the model that nodes make of it, and what is left for the next."""
    payload = codec.encode(wanted - held, rng)
    reached = held + codec.decode(payload)
    return payload, reached, wanted - reached
