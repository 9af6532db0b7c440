"""Classes for masks that bring no class list: they are named by their values or colours."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from kd_incremental.core.bars import Bar
from kd_incremental.core.classes import VOID, VOID_COLOR, Class, Color, voc_color
from kd_incremental.core.errors import InputError, few, listing
from kd_incremental.core.parallel import cores, in_order
from kd_incremental.data.config import DataConfig
from kd_incremental.data.io.cache_folders import cached_index
from kd_incremental.data.io.class_tables import ClassTable
from kd_incremental.data.io.masks import is_grey
from kd_incremental.data.io.stored_pixels import read_black_and_white, read_stored

_BLACK = (0, 0, 0)
_WHITE = (255, 255, 255)
# Values that skip fewer numbers than this are class indices. Values that skip more are greys, chosen to be seen.
_MAX_SKIPPED_INDICES = 40
# More values or colours than this that occur only along edges come from smooth resizing.
_MAX_EDGE_ONLY = 3


def table_from_masks(root: Path, masks: Sequence[Path], config: DataConfig) -> ClassTable:
    """Returns a class for each value or colour in the masks, named like `value 3` or `colour ff0000`.

    0 or black is the background. All the masks are read, once: what they hold is kept in the cache.
    """
    held = cached_index(config, "masks", masks, lambda: _scan_masks(root, masks))
    colors = [tuple(color) for color in held["colors"]]
    if all(map(is_grey, colors)):
        return _table_of_values(root, sorted({*held["values"], *(color[0] for color in colors)}))
    if held["values"]:
        raise InputError(
            f"{root} has no class list, and some masks hold values while others hold colours. Give a list."
        )
    return _table_of_colors(root, colors)


def _table_of_values(root: Path, values: list[int]) -> ClassTable:
    """Returns the classes of masks that hold these sorted values. Masks of only 0 and 255 are black and white."""
    if values in ([0, VOID], [VOID]):
        two_classes = (Class("background", 0, _BLACK), Class(f"value {VOID}", 1, _WHITE))
        return ClassTable(two_classes, colored=True, file=root, black_and_white=True)
    # Among class indices 255 is void. Among greys that are spread out, it is the last class.
    without_void = [value for value in values if value != VOID]
    if max(without_void) < len(values) + _MAX_SKIPPED_INDICES:
        values = without_void
    classes = tuple(
        Class(f"value {value}" if value else "background", value, voc_color(index))
        for index, value in enumerate(values)
    )
    return ClassTable(classes, colored=False, file=root)


def _table_of_colors(root: Path, colors: list[Color]) -> ClassTable:
    """Returns the classes of masks that hold these sorted colours. VOC's colour for void is no class."""
    class_colors = [color for color in colors if color != VOID_COLOR]
    classes = tuple(
        Class("background" if color == _BLACK else f"colour {bytes(color).hex()}", index, color)
        for index, color in enumerate(class_colors)
    )
    return ClassTable(classes, colored=True, file=root)


def how_to_name(table: ClassTable) -> str:
    """Returns advice for the user, with the lines of a class list in which to replace the stand-in names."""
    if table.colored:
        file = "classes.txt"
        preface = ""
        lines = [f"{item.name}: {','.join(map(str, item.color))}" for item in table.classes]
    else:
        file = "classes.csv"
        preface = "Values that number the objects of one class may share a name. "
        lines = ["value,name", *(f"{item.id},{item.name}" for item in table.classes)]
    advice = f"To name them, write these lines with your own names into a {file}, and pass it as --class_list:"
    return preface + advice + listing(lines, 256)


def _scan_masks(root: Path, masks: Sequence[Path]) -> dict[str, list[Any]]:
    """Returns the sorted `values` and `colors` that the masks hold.

    Raises InputError if a mask is unreadable, or if the masks seem to have been resized with interpolation.
    """
    values = set[int]()
    colors = set[tuple[int, ...]]()
    solid = set[object]()
    problems = []
    with Bar("Finding the classes", len(masks), "masks") as bar:
        results = in_order(_held_in, masks, min(cores(), 4))
        for path, held in zip(masks, bar.over(results), strict=True):
            if isinstance(held, InputError):
                problems.append(str(held))
                continue
            solid |= {key for key, is_solid in held.items() if is_solid}
            values |= {key for key in held if isinstance(key, int)}
            colors |= {key for key in held if isinstance(key, tuple)}
            if len(values | colors) >= VOID:
                raise InputError(
                    f"{root} has no class list, and {path} has hundreds of colours. Was it resized smoothly?"
                )
    if problems:
        raise InputError(f"The data has {len(problems)} problems; nothing was changed:{listing(problems)}")
    edge_only = sorted(map(str, (values | colors) - solid))
    if len(edge_only) > _MAX_EDGE_ONLY:
        raise InputError(
            f"{root} has no class list, and its masks hold {few(edge_only)} only along edges. "
            "Were they resized smoothly?"
        )
    return {"values": sorted(values), "colors": sorted(map(list, colors))}


def _held_in(path: Path) -> dict[Any, bool] | InputError:
    """Returns each value or colour of a mask, with whether it is solid: whether it fills 2x2 pixels somewhere.

    The error of an unreadable mask is returned and not raised, so that all of them can be reported together.
    """
    try:
        stored = read_stored(path)
    except InputError as error:
        return _as_black_and_white(path) or error
    is_black_and_white_palette = (
        bool(stored.colors) and set(stored.colors) <= {_BLACK, _WHITE} and len(set(stored.colors)) == len(stored.values)
    )
    keys = stored.colors if not stored.values or is_black_and_white_palette else stored.values
    solid_codes = _solid_codes(stored.codes)
    held = {key: code in solid_codes for code, key in enumerate(keys)}
    may_be_blurred = len(held) > 4
    if may_be_blurred:
        return _as_black_and_white(path) or held
    return held


def _solid_codes(codes: np.ndarray) -> np.ndarray:
    """Returns the codes that fill a square of 2x2 pixels somewhere in `codes` [height, width]."""
    pixel = codes[1:, 1:]
    above = codes[:-1, 1:]
    left = codes[1:, :-1]
    above_left = codes[:-1, :-1]
    return np.unique(pixel[(pixel == above) & (pixel == left) & (pixel == above_left)])


def _as_black_and_white(path: Path) -> dict[Any, bool]:
    """Returns 0 and 255 as solid values if the file is black and white, perhaps blurred, and otherwise nothing."""
    try:
        read_black_and_white(path)
    except InputError:
        return {}
    return {0: True, VOID: True}
