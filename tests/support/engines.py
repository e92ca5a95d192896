"""A made-up fleet that runs to failure, as one file without a header."""

import numpy as np

COLUMNS = "data.columns=[unit,cycle,heat,speed,flow,shake,noise,fixed,life]"


def write_engines(path, units, seed=0):
    """Each has a life of 120 to 260 cycles, offsets of its own, and wear that grows ever faster."""
    rng, tables = np.random.default_rng(seed), []
    for unit in range(1, units + 1):
        cycles = np.arange(1, rng.integers(120, 261))
        life = cycles[-1] - cycles
        wear = np.exp(-life / rng.uniform(45, 65))[:, None]
        spread = np.array([0.5, 6, 0.2, 0.05, 1])
        levels = [640, 9000, 47, 2, 0] + spread * rng.normal(0, 0.4, 5)
        sensors = levels + spread * (wear * [4, -3, 5, 3, 0] + rng.normal(size=(len(life), 5)))
        tables.append(np.c_[np.full(len(life), unit), cycles, sensors, 0 * life + 100, life])
    np.savetxt(path, np.vstack(tables), "%d %d %.2f %.1f %.3f %.3f %.2f %.1f %d")
    return path
