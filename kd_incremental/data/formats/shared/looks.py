"""Telling masks from photos by what a few files of a folder hold, where names do not settle it."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from kd_incremental.core.errors import InputError
from kd_incremental.core.sequences import evenly_spaced
from kd_incremental.data.io.images import opened
from kd_incremental.data.io.stored_pixels import read_black_and_white

_FILES_LOOKED_AT = 5


def look_like_masks(paths: Sequence[Path]) -> bool:
    """Whether they are flat areas of few colours."""
    return bool(paths) and all(map(_is_flat, evenly_spaced(paths, _FILES_LOOKED_AT)))


def look_like_depth(paths: Sequence[Path]) -> bool:
    """Whether they have one channel of more than 8 bits."""
    try:
        with opened(paths[0]) as image:
            return image.mode.startswith(("I", "F"))
    except InputError:
        return False


def are_black_and_white(paths: Sequence[Path]) -> bool:
    return bool(paths) and all(_white_in(path) is not None for path in evenly_spaced(paths, _FILES_LOOKED_AT))


def show_field_of_view(paths: Sequence[Path]) -> bool:
    """Whether they all mark much the same large area, as the masks of a camera's round picture do."""
    found = [_white_in(path) for path in evenly_spaced(paths, _FILES_LOOKED_AT)]
    areas = [area for area in found if area is not None and found[0] is not None and area.shape == found[0].shape]
    if len(areas) < max(len(found), 2):
        return False
    return bool(np.all(areas, axis=0).sum() > max(0.9 * np.any(areas, axis=0).sum(), 0.4 * areas[0].size))


def _white_in(path: Path) -> np.ndarray | None:
    try:
        return read_black_and_white(path)
    except InputError:
        return None


def _is_flat(path: Path) -> bool:
    try:
        with opened(path) as image:
            lossy = image.format in ("JPEG", "MPO")
            pixels = np.atleast_3d(np.asarray(image))
    except InputError:
        return False
    if lossy:
        return _white_in(path) is not None
    if pixels.shape[1] < 2 or (pixels[:, 1:] == pixels[:, :-1]).all(axis=2).mean() <= 0.8:
        return False
    # A depth map is flat in places too, but it passes through many values one step at a time.
    steps = np.concatenate([np.abs(np.diff(pixels.astype(np.int32), axis=axis)).max(axis=2).ravel() for axis in (0, 1)])
    return len(np.unique(pixels)) < 12 or np.sum(steps == 1) < 0.8 * np.count_nonzero(steps)
