"""Time the user's model with the code that a node trains with."""

import time
from dataclasses import replace

import numpy as np
import torch

from client.training import fit
from common.learning.models.building import load_model
from common.learning.models.trials import work_of
from common.state.manifest import Manifest

_TURN_S = 0.2
_FEWEST_BATCHES, _MOST_BATCHES = 3, 32
_FEWEST_TURNS = 3
_LEAST_ERROR_FACTOR = 1.25  # see benchmarks/calibration.py
_MOST_FIXED = 0.99  # of a time, so that a speed is left to state


class Trainer:
    """Times training on test samples, which every source of data has, and keeps no result."""

    def __init__(self, manifest: Manifest) -> None:
        torch.set_num_threads(1)  # as a node does
        self._model, self._options = load_model(manifest), manifest.settings.train
        self._weights = self._model.read()
        self.flops = work_of(self._model).flops
        self.device = self._model.device.type

    def round_s(self, size: int, batches: int) -> float:
        test = self._model.data.test
        options = replace(self._options, batch_size=size, epochs=1, steps=None)
        samples = test[np.arange(batches * size) % len(test)]
        started_s = time.perf_counter()
        fit(self._model, self._weights, samples, options, round_=1, node=0)
        return time.perf_counter() - started_s

    def keep_busy(self, seconds: float) -> None:
        end_s = time.monotonic() + seconds
        while time.monotonic() < end_s:
            self.round_s(self._options.batch_size, _FEWEST_BATCHES)

    def speed(self, seconds: float) -> dict[str, float]:
        """Return the `cpu` keys that give the measured time at the user's batch size.

        Rounds of one batch show what a round takes to begin, and a second batch size tells a
        batch's fixed time from its samples'. They take turns, so that drift hits them alike.
        """
        size = self._options.batch_size
        other = size // 4 if size >= 8 else 4 * size
        for each in (other, size):  # the first calls set their kernels up
            self.round_s(each, 1)
        many = int(np.clip(_TURN_S / self.round_s(size, 1), _FEWEST_BATCHES, _MOST_BATCHES))
        turns_s, end_s = list[list[float]](), time.monotonic() + seconds
        while len(turns_s) < _FEWEST_TURNS or time.monotonic() < end_s:
            turns_s.append(
                [self.round_s(*kind) for kind in ((size, many), (size, 1), (other, many))]
            )
        long_s, short_s, others_s = np.mean(turns_s, axis=0)
        setup_s = np.clip((many * short_s - long_s) / (many - 1), 0, _MOST_FIXED * long_s)
        batch_s = (long_s - setup_s) / many
        sample_s = (long_s - others_s) / many / (size - other)
        fixed_s = np.clip(batch_s - size * sample_s, 0, _MOST_FIXED * batch_s)
        low_s, high_s = np.quantile(np.array(turns_s)[:, 0], (0.1, 0.9))
        return {
            "setup_s": float(setup_s),
            "batch_s": float(fixed_s),
            "flops_per_s": float(size * self.flops / (batch_s - fixed_s)),
            "timed_flops": self.flops,
            "error_factor": float(max(long_s / low_s, high_s / long_s, _LEAST_ERROR_FACTOR)),
        }
