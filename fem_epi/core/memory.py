"""Refuses work that would not fit, before its arrays are made."""

from pathlib import Path

import psutil

from fem_epi.core.errors import InputError

CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_limit() -> float:
    """The bytes of memory in this machine, or in its container if that has less."""
    limits = [float(psutil.virtual_memory().total)]
    for path in CONTAINER_LIMITS:
        try:
            limits.append(float(Path(path).read_text()))
        except (OSError, ValueError):
            continue
    return min(limits)


def require_memory(needed: float, what: str, cure: str, key: str) -> None:
    """Refuse `what` if it needs more bytes than there are."""
    limit = memory_limit()
    if not needed <= limit:
        raise InputError(
            f"{what} would need about {needed / 1e9:.3g} GB of memory, and there are {limit / 1e9:.3g} GB; {cure}", key
        )
