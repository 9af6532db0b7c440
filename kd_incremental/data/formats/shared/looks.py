"""Telling masks from photos by what a few files of a folder hold, where names do not settle it."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from kd_incremental.core.classes import Color
from kd_incremental.core.errors import InputError
from kd_incremental.core.sequences import evenly_spaced
from kd_incremental.data.io.images import opened
from kd_incremental.data.io.stored_pixels import is_lossy, read_black_and_white, read_stored

WHITE = (255, 255, 255)
_BLACK = (0, 0, 0)
_FILES_LOOKED_AT = 5
_MOST_VALUES_IN_A_MASK = 32
_DARKEST_WHITE = 250


def look_like_masks(paths: Sequence[Path]) -> bool:
    """Returns whether a few of the files, spread over the list, all consist of flat areas of colour."""
    return bool(paths) and all(map(_is_flat, evenly_spaced(paths, _FILES_LOOKED_AT)))


def has_many_values(paths: Sequence[Path]) -> bool:
    """Returns whether one of a few readable files has more distinct values than masks usually have."""
    looked_at = evenly_spaced(paths, _FILES_LOOKED_AT)
    return any(len(np.unique(_pixels_in(path))) > _MOST_VALUES_IN_A_MASK for path in looked_at)


def look_like_depth(paths: Sequence[Path]) -> bool:
    """Returns whether the first file has one channel of more than 8 bits, as depth maps do."""
    try:
        with opened(paths[0]) as image:
            return image.mode.startswith(("I", "F"))
    except InputError:
        return False


def are_black_and_white(paths: Sequence[Path]) -> bool:
    """Returns whether a few of the files, spread over the list, can all be read as masks of one class."""
    return bool(paths) and all(_white_in(path) is not None for path in evenly_spaced(paths, _FILES_LOOKED_AT))


def are_white_on_black(paths: Sequence[Path]) -> bool:
    """Returns whether a few of the files mark things with 255, perhaps blurred, and none with the class value 1."""
    if not are_black_and_white(paths):
        return False
    held = [np.unique(_pixels_in(path)).tolist() for path in evenly_spaced(paths, _FILES_LOOKED_AT)]
    has_class_1 = any(values in ([1], [0, 1], [1, 255], [0, 1, 255]) for values in held)
    return not has_class_1 and any(255 in values for values in held)


def marks_in(path: Path) -> set[Color]:
    """Returns the colours or greys other than black that a mask shows. An unreadable file has none.

    The value 1 counts as white, and so do the greys of a blurred white.
    """
    try:
        if is_lossy(path):
            return {WHITE}
        colors = {*read_stored(path).shown_colors()} - {_BLACK}
    except InputError:
        return set()
    if len(colors) > 1:
        return colors if _white_in(path) is None else {WHITE}
    return {WHITE if color == (1, 1, 1) or min(color) >= _DARKEST_WHITE else color for color in colors}


def show_field_of_view(paths: Sequence[Path]) -> bool:
    """Returns whether a few of the files all mark much the same large area, as masks of a camera's round view do."""
    looked_at = [_white_in(path) for path in evenly_spaced(paths, _FILES_LOOKED_AT)]
    areas = [area for area in looked_at if area is not None]
    if len(areas) < 2 or len(areas) < len(looked_at) or len({area.shape for area in areas}) > 1:
        return False
    intersection = np.all(areas, axis=0).sum()
    union = np.any(areas, axis=0).sum()
    much_the_same = intersection > 0.9 * union
    large = intersection > 0.4 * areas[0].size
    return bool(much_the_same and large)


def _white_in(path: Path) -> np.ndarray | None:
    """Returns where a black-and-white file is white, or None for a file of any other kind."""
    try:
        return read_black_and_white(path)
    except InputError:
        return None


def _pixels_in(path: Path) -> np.ndarray:
    """Returns [height, width, channels] as a picture or a MATLAB file stores them. Raises InputError if it cannot."""
    if path.suffix.lower() == ".mat":
        return np.atleast_3d(read_stored(path).codes)
    with opened(path) as image:
        return np.atleast_3d(np.asarray(image))


def _is_flat(path: Path) -> bool:
    """Returns whether an image consists of flat areas with sharp edges. A JPEG must be black and white."""
    try:
        if is_lossy(path):
            return _white_in(path) is not None
        pixels = _pixels_in(path)
    except InputError:
        return False
    if pixels.shape[1] < 2:
        return False
    equals_left_neighbour = (pixels[:, 1:] == pixels[:, :-1]).all(axis=2)
    return equals_left_neighbour.mean() > 0.8 and not _changes_gradually(pixels)


def _changes_gradually(pixels: np.ndarray) -> bool:
    """Returns whether an image passes through many values one step at a time, as a depth map with flat places does."""
    signed = pixels.astype(np.int32)
    vertical_steps = np.abs(np.diff(signed, axis=0)).max(axis=2)
    horizontal_steps = np.abs(np.diff(signed, axis=1)).max(axis=2)
    steps = np.concatenate([vertical_steps.ravel(), horizontal_steps.ravel()])
    has_enough_values = len(np.unique(pixels)) >= 12
    return has_enough_values and bool(np.sum(steps == 1) >= 0.8 * np.count_nonzero(steps))
