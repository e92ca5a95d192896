"""Read a floor's files as the release that wrote a run folder did."""

from functools import partial

from common.compat import format1_floor
from common.wireless.site import FloorReader, read_files


def floor_reader(format_version: int) -> FloorReader:
    """Format 2 ignored a layout's cpu, battery_j and storey, and a workbook's percent signs."""
    readers: dict[int, FloorReader] = {
        1: format1_floor.read_files,
        2: partial(read_files, as_format2=True),
    }
    return readers.get(format_version, read_files)
