"""Support sizes, and the memory that they need."""

import os
from collections.abc import Sequence
from pathlib import Path

from sisams_tf.core.errors import InputError
from sisams_tf.metagame.support_size import SupportSize, clean_support_size
from sisams_tf.metagame.tables import cell_count
from sisams_tf.probing.survey import Survey


def support_sizes(survey: Survey, support_size: SupportSize) -> list[int]:
    """One size per player. Payoffs with jumps need many atoms, because their error falls only as 1 / atoms."""
    players = survey.game.players
    sizes = clean_support_size(support_size) or (32 if players > 3 else 64 if survey.smooth else 256)
    if isinstance(sizes, int):
        return [sizes] * players
    if len(sizes) != players:
        raise InputError(f"support_size has {len(sizes)} entries for {players} players; give one, or one per player.")
    return list(sizes)


def estimated_bytes(survey: Survey, sizes: Sequence[int], finish: bool) -> int:
    """A generous estimate of the largest arrays that are alive at once."""
    dims = [space.dim for space in survey.game.spaces]
    step = 8 * (cell_count(sizes) * (3 * max(dims) + len(sizes)) + max(sizes) ** 2 + max(sizes) * max(dims) ** 2)
    program = 8 * 4 * (3 * (max(sizes) if len(sizes) <= 2 else sum(sizes))) ** 2
    return max(step, program if finish else 0)


def require_memory(survey: Survey, sizes: Sequence[int], finish: bool) -> None:
    needed, available = estimated_bytes(survey, sizes, finish), _machine_bytes()
    if needed > available:
        raise InputError(
            f"support_size {max(sizes)} needs about {needed / 2**30:,.0f} GiB for this game, and this machine has "
            f"{available / 2**30:,.0f} GiB; lower support_size (memory grows with its square)."
        )


def _machine_bytes() -> int:
    """Physical memory, or the container's limit if that is lower."""
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else 2**34
    try:
        return min(physical, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return physical
