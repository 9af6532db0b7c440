"""Merging an image's mask files into one mask: parts of one label, or a black-and-white file for each class."""

import itertools
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from kd_incremental.core.classes import VOID
from kd_incremental.core.errors import InputError, few

# Two masks that overlap by more are taken for versions of one label. One class may lie inside another, so classes are
# compared by their IoU. The parts of one label hardly touch, so their overlap is compared with the smaller part.
_MAX_IOU_OF_CLASSES = 0.7
_MAX_OVERLAP_OF_PARTS = 0.25


def check_part_names(paths: Sequence[Path]) -> None:
    """Raises InputError unless the files' stems differ, and only by a number or a hash, as the parts of a mask do.

    Files that differ by a word may be classes or versions, which only the user can tell.
    """
    stems = [path.stem for path in paths]
    if len(set(stems)) < len(stems):
        raise InputError(f"{stems[0]}: has several masks, {' and '.join(map(str, paths))}; keep one")
    letters_of_stems = {re.sub(r"[0-9a-f]{16,}|[\W_\d]", "", stem) for stem in stems}
    if len(letters_of_stems) > 1:
        raise InputError(
            f"{few(paths)}: these are masks of one image. If they are versions, choose with --mask_suffix. If they are "
            "classes, put each class's masks in a folder with its name"
        )


def merge_masks(paths: Sequence[Path], masks: Sequence[np.ndarray], background: int, one_per_class: bool) -> np.ndarray:
    """Returns one mask in which smaller masks lie over larger ones. Void covers only the background.

    Args:
        paths: The file of each mask, for messages.
        masks: Class values, each uint8 [height, width].
        background: The value of the pixels that a mask does not mark.
        one_per_class: Whether each mask is a class of its own, and not a part of one label.

    Raises:
        InputError: The masks differ in size, or two of them look like versions of one label.
    """
    if len({mask.shape for mask in masks}) > 1:
        raise InputError(f"{few(paths)}: these masks of one image differ in size")
    marked = [mask != background for mask in masks]
    for first, second in itertools.combinations(range(len(masks)), 2):
        if _look_like_versions(marked[first], marked[second], one_per_class):
            flag = "--mask_folder" if one_per_class else "--mask_suffix, the end of its name"
            raise InputError(
                f"{paths[first]} and {paths[second]} mark much the same pixels, so they look like two versions of one "
                f"label. Which is meant? Say so with {flag}"
            )
    merged = np.full_like(masks[0], background)
    largest_first = sorted(range(len(masks)), key=lambda index: -marked[index].sum())
    for index in largest_first:
        mask = masks[index]
        painted = marked[index] & ((mask != VOID) | (merged == background))
        merged[painted] = mask[painted]
    return merged


def _look_like_versions(first: np.ndarray, second: np.ndarray, one_per_class: bool) -> bool:
    """Returns whether two bool masks overlap too much to be two classes, or two parts of one label."""
    overlap = np.sum(first & second)
    if one_per_class:
        return bool(overlap > _MAX_IOU_OF_CLASSES * np.sum(first | second))
    return bool(overlap > _MAX_OVERLAP_OF_PARTS * min(first.sum(), second.sum()))
