"""How well a file from `relayfl calibrate` predicts this machine's training time.

    python benchmarks/calibration.py [REPEATS]

Each model is timed on whole batches, and then trained as a node would on other sample counts. The
machine's speed drifts, so the two take turns, and a figure is the median of the repeats.
"""

import json
import subprocess
import sys
import time
from pathlib import Path
from statistics import median

import numpy as np
import torch
from torch import nn

from client.training import fit
from common.data.dataset import load_dataset
from common.learning.models.building import build_model
from common.state.manifest import Manifest
from relayfl.config.compose import compose_settings
from relayfl.launch.scratch import scratch_folder
from relayfl.terminal.console import print_table

HERE = Path(__file__).resolve()
MODELS = {
    "the built-in CNN": [],
    "dense": [f"model.function={HERE}:dense"],
    "LSTM": [f"model.function={HERE}:Recurrent"],
}
COUNTS = 40, 100, 1500


def dense():
    return nn.Sequential(nn.Flatten(), nn.Linear(784, 512), nn.ReLU(), nn.Linear(512, 10))


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.rows = nn.LSTM(28, 64, batch_first=True)
        self.head = nn.Linear(64, 10)

    def forward(self, images):
        return self.head(self.rows(images[:, 0])[0][:, -1])


def relayfl(*words):
    command = [sys.executable, "-m", "relayfl", *words, "json=true"]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


def measured_s(model, count):
    samples, weights = model.data.test[np.arange(count)], model.read()
    started_s, rounds = time.perf_counter(), 0
    while time.perf_counter() < started_s + 1.5:
        fit(model, weights, samples, model.settings.train, round_=1, node=0)
        rounds += 1
    return (time.perf_counter() - started_s) / rounds


def ratios(model, words):
    """Predicted over measured, for each count. At 1 W, a plan's joules are its seconds."""
    with scratch_folder() as out:
        relayfl("calibrate", *words, "cpu.power_w=1", "calibrate.seconds=5", f"out={out}")
        true_s = [measured_s(model, count) for count in COUNTS]
        own = "--config-dir", str(out), "cpu=calibrated", "network.nodes=1", "scheduler=ideal"
        sizes = ([f"data.min_samples={count}", f"data.max_samples={count}"] for count in COUNTS)
        plans = [json.loads(relayfl("plan", *own, *words, *size)) for size in sizes]
    return np.array([plan["compute_energy_j"] for plan in plans]) / true_s


def main(repeats=3):
    torch.set_num_threads(1)
    rows = []
    for name, words in MODELS.items():
        settings = compose_settings(words)
        model = build_model(Manifest(settings), load_dataset(Manifest(settings)))
        measured_s(model, COUNTS[0])  # the first calls set their kernels up
        found = np.array([ratios(model, words) for _ in range(int(repeats))])
        row = {"model": name}
        for count, own in zip(COUNTS, found.T, strict=True):
            row[f"{count} samples"] = f"{median(own):.2f} ({min(own):.2f} to {max(own):.2f})"
        rows.append(row)
    print_table(rows)


if __name__ == "__main__":
    main(*sys.argv[1:])
