"""Settings of the whole process, which a command may make and a library may not."""

import ctypes
import gc
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

_BLAS_THREADS = "OPENBLAS_NUM_THREADS"
# glibc's M_TRIM_THRESHOLD and M_MMAP_THRESHOLD, with values in bytes. The second is at its most.
_MALLOC_SETTINGS = {-1: 256 * 2**20, -3: 32 * 2**20}


@contextmanager
def starting_quickly() -> Iterator[None]:
    """For a command's first imports. A program that has imported torch already is left as it is.

    - Imports make a million objects that live to the end. The garbage collector is kept from
      searching them, now, in each worker and at exit.
    - NumPy's BLAS gets one thread. It would take one for each of the host's cores, whatever share
      of them is ours.
    - Freed memory is kept for the next batch, and not faulted in again page by page.
    """
    if "torch" in sys.modules:
        yield
        return
    if sys.platform == "linux":
        with suppress(AttributeError, OSError):
            for setting, size in _MALLOC_SETTINGS.items():
                ctypes.CDLL(None).mallopt(setting, size)
    os.environ.setdefault(_BLAS_THREADS, "1")
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
