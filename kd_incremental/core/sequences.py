"""Picking from a sequence."""

import math
from collections.abc import Sequence
from typing import TypeVar

Item = TypeVar("Item")


def evenly_spaced(items: Sequence[Item], most: int) -> Sequence[Item]:
    """Returns at most `most` of the items, at equal steps from the first."""
    step = max(math.ceil(len(items) / most), 1)
    return items[::step]
