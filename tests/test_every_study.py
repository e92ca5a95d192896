"""Every study runs at its smallest, on the real Fashion-MNIST, and writes its tables and figure."""

import csv
import subprocess

import pytest
from helpers import COMMAND, ROOT


@pytest.mark.long
@pytest.mark.flower
def test_study_all_makes_every_study_that_has_a_config(tmp_path):
    command = [COMMAND, "study", "all", "quick=true", "out=studies"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=1800)
    assert result.returncode == 0, result.stderr
    folders = list((tmp_path / "studies").iterdir())
    configs = (ROOT / "conf/study").glob("*.yaml")
    assert {folder.name for folder in folders} == {config.stem for config in configs} != set()
    for folder in folders:
        for table in (folder.name, "summary"):
            assert list(csv.DictReader((folder / f"{table}.csv").read_text().splitlines())), folder
        assert (folder / f"{folder.name}.png").read_bytes().startswith(b"\x89PNG")
        assert (folder / f"{folder.name}.pdf").read_bytes().startswith(b"%PDF")
