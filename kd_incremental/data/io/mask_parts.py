"""One mask from several files: parts of the same label, or one black-and-white file for each class."""

import itertools
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from kd_incremental.core.classes import VOID
from kd_incremental.core.errors import InputError, few


def check_names(paths: Sequence[Path]) -> None:
    """Parts differ by a number or a hash. Files that differ by a word may be classes or versions, so it asks."""
    stems = [path.stem for path in paths]
    if len(set(stems)) < len(stems):
        raise InputError(f"{stems[0]}: has several masks, {' and '.join(map(str, paths))}; keep one")
    if len({re.sub(r"[0-9a-f]{16,}|[\W_\d]", "", stem) for stem in stems}) > 1:
        raise InputError(
            f"{few(paths)}: these are masks of one image. If they are versions, choose with --mask_suffix. If they are "
            "classes, put each class's masks in a folder with its name"
        )


def joined(paths: Sequence[Path], masks: Sequence[np.ndarray], background: int, layers: bool) -> np.ndarray:
    """Smaller parts lie over larger ones. Raises InputError if two look like rival versions of one label."""
    if len({mask.shape for mask in masks}) > 1:
        raise InputError(f"{few(paths)}: these masks of one image differ in size")
    drawn = [mask != background for mask in masks]
    for (first, a), (second, b) in itertools.combinations(zip(paths, drawn, strict=True), 2):
        # One class may lie inside another, but the parts of one label hardly touch.
        if np.sum(a & b) > (0.7 * np.sum(a | b) if layers else 0.25 * min(a.sum(), b.sum())):
            raise InputError(
                f"{first} and {second} mark much the same pixels, so they look like two versions of one label. Which "
                f"is meant? Say so with {'--mask_folder' if layers else '--mask_suffix, the end of its name'}"
            )
    result = np.full_like(masks[0], background)
    for place in sorted(range(len(masks)), key=lambda place: -drawn[place].sum()):
        wins = drawn[place] & ((masks[place] != VOID) | (result == background))
        result[wins] = masks[place][wins]
    return result
