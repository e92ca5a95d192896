"""Keep a node's data out of its error messages, which still say where and what."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from traceback import extract_tb

from common.errors import InputError, RunError
from common.user_code.plugins import UserCodeError

_WITHHELD = "(its text may quote a sample, so it is withheld)"


@contextmanager
def redact_errors() -> Iterator[None]:
    """Turn any error inside into a RunError that quotes no sample."""
    try:
        yield
    except RunError:  # ours, and about no data
        raise
    except Exception as error:
        raise RunError(_without_samples(error)[:1000]) from None


def unquoted(message: str) -> str:
    """Remove all that a message quotes. Our own messages give data only between quotes."""
    return re.sub(r"""(?<!\w)b?['"].*['"]""", "…", message, flags=re.DOTALL)


def _without_samples(error: Exception) -> str:
    if isinstance(error, UserCodeError):
        return f"{error.without_text} {_WITHHELD}"
    if isinstance(error, InputError):
        return unquoted(str(error))
    frame = extract_tb(error.__traceback__)[-1]
    return f"{type(error).__name__} in {Path(frame.filename).name}, line {frame.lineno} {_WITHHELD}"
