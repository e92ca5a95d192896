"""Made-up floors with a survey of some of their links."""

import csv

import numpy as np


def correlated_floor(seed, nodes=40, side_m=30, range_m=10):
    """Drawn from the whole covariance of the links, unlike anything in the product."""
    rng = np.random.default_rng(seed)
    place_m = rng.random((nodes + 1, 3)) * [side_m, side_m, 0]
    distance_m = np.linalg.norm(place_m[:, None] - place_m, axis=2)
    (a, b), rho = np.triu_indices(nodes + 1, 1), np.exp(-distance_m / range_m)
    covariance = rho[a][:, a] * rho[b][:, b] + rho[a][:, b] * rho[b][:, a]
    shadow = np.linalg.cholesky(covariance + 1e-9 * np.eye(len(a))) @ rng.normal(size=len(a))
    line_db = -45 - 22 * np.log10(distance_m[a, b].clip(1))
    return place_m, a, b, line_db + 6 * shadow / np.sqrt(covariance.diagonal())


def write_floor(folder, place_m, a, b, gain_db):
    names = [f"m{n}" for n in range(len(place_m) - 1)] + ["ES"]
    rows = [(name, *place) for name, place in zip(names, place_m.tolist(), strict=True)]
    with (folder / "layout.csv").open("w") as file:
        csv.writer(file).writerows([("name", "x_m", "y_m", "z_m"), *rows])
    rows = [(names[i], names[j], db) for i, j, db in zip(a, b, gain_db.tolist(), strict=True)]
    with (folder / "links.csv").open("w") as file:
        csv.writer(file).writerows([("from", "to", "gain_db"), *rows])
    return [
        "channel=survey",
        f"network.layout={folder}/layout.csv",
        f"channel.file={folder}/links.csv",
    ]
