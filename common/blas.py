"""Limit BLAS to one thread, however the process was started."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import scipy.linalg  # noqa: F401 (it brings a BLAS of its own, which must be there to be found)
from threadpoolctl import ThreadpoolController

_libraries = cache(ThreadpoolController)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread inside the block.

    Ray forks while the ServerApp runs, and a multi-threaded OpenBLAS call then never returns.
    """
    with _libraries().limit(limits=1, user_api="blas"):
        yield
