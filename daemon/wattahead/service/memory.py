"""The process's own memory."""

import ctypes
import resource
import sys
from pathlib import Path

_MALLOC_TRIM = getattr(ctypes.CDLL(None), "malloc_trim", None)  # only glibc has it, or needs it


def resident_mb() -> float:
    """Now; or at its peak, where there is no /proc."""
    try:
        return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize() / 2**20
    except OSError:
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def release_free_memory() -> None:
    """The allocator would otherwise keep the room of each bundle that was swapped out."""
    if _MALLOC_TRIM:
        _MALLOC_TRIM(0)
