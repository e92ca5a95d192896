"""Remaining useful life from a script or a notebook. The readings are synthetic."""

# %% Data: a set for each of six machines, and a test set
import torch
from torch import nn
from torch.utils.data import TensorDataset

import relayfl

torch.manual_seed(0)


def readings(count: int) -> TensorDataset:
    sensors = torch.randn(count, 8)
    days_left = 30 + 8 * sensors[:, 0] - 3 * sensors[:, 1] + torch.randn(count)
    return TensorDataset(sensors, days_left)


machines, test = [readings(100 + 40 * number) for number in range(6)], readings(500)

# %% Train through relays
model = nn.Linear(8, 1)
run = relayfl.run(["rounds=8", "scheduler=optimal"], model=model, train=machines, test=test)

# %% Use the result
model.load_state_dict(run.model)
uplink_j = sum(row["transmit_energy_j"] for row in run.rounds)
print(f"RMSE {run.rounds[-1]['rmse']:.2f} days for {uplink_j:.2g} J of uplink; see {run.folder}")
