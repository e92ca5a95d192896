"""Three machines' recordings, each with something that only it has."""

import csv
import struct

from common.randomness import generator

MACHINES = ("press", "lathe", "mill")
MARK = "4.2170913"
"""Planted in every file as a reading, and as a value of `life`."""
TASKS = {
    "classification": ("data.target=fault", "data.ignore=life"),
    "regression": ("data.target=life", "data.ignore=fault"),
}
LIGHT = ("data.name=tables", "data.window=4", "rounds=2", "train.epochs=1", "scheduler.power=exact")


def rows_of(name, count=None):
    """A longer recording begins with the rows of a shorter one. Only the mill ever jams."""
    number = MACHINES.index(name)
    values = generator(number, "recording").normal(5 + number, 2, (count or 120 + 30 * number, 2))
    rows = []
    for step, (current, flow) in enumerate(values.round(3).tolist()):
        fault = "jam" if name == "mill" and flow > 9 else ("fine", "hot")[current > 6]
        row = {"time": step, "Current (A)": current, "flow": flow}
        rows.append(row | {"life": round(500 + 40 * current, 2), "fault": fault})
    rows[10] |= {"flow": MARK, "life": MARK}
    rows[110] |= {"Current (A)": MARK}
    if name == "lathe":
        return [{key.upper(): row[key] for key in reversed(row)} for row in rows]
    return rows


def write_rows(path, rows):
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)
    return path


def write_plant(folder):
    return {name: write_rows(folder / f"{name}.csv", rows_of(name)) for name in MACHINES}


def assert_no_mark(*blobs):
    """As text, or as the bytes of a float."""
    forms = [MARK[:7].encode(), *(struct.pack(kind, float(MARK)) for kind in ("<f", "<d"))]
    for blob in blobs:
        assert not any(form in blob for form in forms)


def contents(folder):
    return [path.read_bytes() for path in folder.rglob("*") if path.is_file()]
