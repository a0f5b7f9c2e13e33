"""Refusing a run that can't fit, before it starts."""

import contextlib
import os
from pathlib import Path

from gamcmc_jax._base.layout import Layout

_STATS_BYTES = 48  # for each draw
_USABLE_SHARE = 0.6  # the rest is for the checks, and for whatever else is running
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def host_memory() -> float:
    """In bytes, or infinity where the system does not say."""
    limits = [float("inf")]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(ValueError, OSError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def check_draws_fit(num_chains: int, num_draws: int, layout: Layout) -> None:
    needed = num_chains * num_draws * (2 * layout.size * layout.dtype.itemsize + _STATS_BYTES)
    if needed > _USABLE_SHARE * host_memory():
        raise ValueError(
            f"{num_chains:,} chains of {num_draws:,} draws in {layout.size:,} dimensions need "
            f"{needed / 1e9:,.1f} GB, and this machine has {host_memory() / 1e9:,.1f} GB in all. "
            "Lower num_draws or num_chains; raise thinning to run as long and keep less."
        )


def check_steps_fit(num_draws: int, steps_per_draw: int) -> None:
    if num_draws * steps_per_draw >= 2**31:
        raise ValueError(
            f"{num_draws:,} draws of {steps_per_draw:,} steps each pass the limit of 2**31 steps "
            "for a chain. Lower num_draws or thinning, and use more chains."
        )
