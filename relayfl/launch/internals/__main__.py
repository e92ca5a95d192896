"""Run one of this folder's programs. If a borrowed name is gone, say what to install."""

import importlib
import sys
from importlib.metadata import version
from pathlib import Path

from relayfl.launch.internals import COMPLAINT_FILE, TRIED_WITH

try:
    try:
        program = importlib.import_module(f"{__package__}.{sys.argv.pop(1)}")
    except AttributeError as error:
        raise ImportError(str(error), name="flwr") from error
    program.main()
except ImportError as error:
    if str(error.name).partition(".")[0] not in ("flwr", "ray"):
        raise
    complaint = (
        f"Flower {version('flwr')} or its Ray lacks a part that relayfl needs ({error}). "
        f"Install the versions that it was tried with: pip install {TRIED_WITH}"
    )
    Path(COMPLAINT_FILE).write_text(complaint, "utf-8")
    sys.exit(complaint)
