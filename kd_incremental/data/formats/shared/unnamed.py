"""Classes for masks that bring no class list: they are named by their values or colours."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from kd_incremental.core.bars import Bar
from kd_incremental.core.classes import VOID, VOID_COLOR, Class, Color, numbered, voc_color
from kd_incremental.core.errors import InputError, few, grouped, listing
from kd_incremental.core.parallel import cores, in_order
from kd_incremental.core.sequences import evenly_spaced
from kd_incremental.data.config import DataConfig
from kd_incremental.data.io.cache_folders import cached_index
from kd_incremental.data.io.class_tables import ClassTable
from kd_incremental.data.io.masks import INSTANCES_ADVICE, is_grey
from kd_incremental.data.io.opening import ImageFile, count_slices, slice_of
from kd_incremental.data.io.stored_pixels import NO_DATA, read_black_and_white, read_stored

_BLACK = (0, 0, 0)
_WHITE = (255, 255, 255)
# Values that skip fewer numbers than this are class indices. Values that skip more are greys, chosen to be seen.
_MAX_SKIPPED_INDICES = 40
# More values or colours than this that occur only along edges come from smooth resizing.
_MAX_EDGE_ONLY = 3
_MOST_CLASSES_UNASKED = 4
_MASKS_LOOKED_AT = 5
_MOST_TINT = 96
_NOTICED_SHARE = 0.1


class _Held(NamedTuple):
    """What one mask holds."""

    values: list[int]
    colors: list[Color]
    """As in `Stored`: a palette file has both."""
    is_solid: list[bool]
    """For each of them, whether it fills 2x2 pixels somewhere."""
    is_white_on_black: bool = False
    """Whether it holds 0, less of 255, and nothing else."""


_BLACK_AND_WHITE = _Held([0, VOID], [], [True, True], is_white_on_black=True)


def table_from_masks(root: Path, masks: Sequence[Path], config: DataConfig) -> tuple[ClassTable, list[str]]:
    """Returns a class for each value or colour in the masks, named like `value 3` or `colour ff0000`; and warnings.

    0 or black is the background. All the masks are read, once: what they hold is kept in the cache.
    """
    if config.mask_encoding == "instances":
        return ClassTable(numbered(["background", "object"]), file=root), []
    encoding = config.mask_encoding
    held = cached_index(config, f"masks-{encoding}", masks, lambda: _scan_masks(root, masks, encoding))
    colors = [tuple(color) for color in held["colors"]]
    if not all(map(is_grey, colors)):
        return _table_of_colors(root, colors), []
    values = sorted({*held["values"], *(color[0] for color in colors)})
    share_of_white = held["share_of_white"] if encoding != "index" else 0
    table = _table_of_values(root, values, white_is_a_class=share_of_white > 0.5)
    warnings = []
    if share_of_white > _NOTICED_SHARE and not table.colored and all(item.id != VOID for item in table.classes):
        warnings.append(
            f"255 is void, although {share_of_white:.0%} of the masks mark nothing else. If it is a class, give it a "
            "line such as `255,crack` in a --class_list."
        )
    if len(table.classes) > _MOST_CLASSES_UNASKED and _number_their_objects(masks):
        warnings.append(f"Each value is learned as a class, and each marks just one object. {INSTANCES_ADVICE}.")
    return table, warnings


def _table_of_values(root: Path, values: list[int], white_is_a_class: bool) -> ClassTable:
    """Returns the classes of masks that hold these sorted values. Masks of only 0 and 255 are black and white."""
    if values in ([0, VOID], [VOID]):
        two_classes = (Class("background", 0, _BLACK), Class(f"value {VOID}", 1, _WHITE))
        return ClassTable(two_classes, colored=True, file=root, black_and_white=True)
    # Beside a background of 0, a negative value means "not known".
    values = [value for value in values if value >= 0 or (0 not in values and value != NO_DATA)]
    # Among class indices 255 is void. Among greys that are spread out, it is the last class.
    without_void = [value for value in values if value != VOID]
    if not white_is_a_class and max(without_void, default=0) < len(values) + _MAX_SKIPPED_INDICES:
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


def _scan_masks(root: Path, masks: Sequence[Path], encoding: str) -> dict[str, Any]:
    """Returns the sorted `values` and `colors` that the masks hold, and the `share_of_white` on black.

    `encoding` is `--mask_encoding`. Raises InputError if a mask is unreadable, or if the masks seem to have been
    resized with interpolation.
    """
    found: list[tuple[Path, _Held]] = []
    problems = []
    with Bar("Finding the classes", len(masks), "masks") as bar:
        for path, each in zip(masks, bar.over(in_order(_held_in_slices, masks, min(cores(), 4))), strict=True):
            if isinstance(each, InputError):
                problems.append(str(each))
                continue
            found += [(path, held) for held in each]
            if any(len(held.is_solid) >= VOID for held in each):
                raise _too_many(root, path)
    if problems:
        raise InputError(f"The data has {len(problems)} problems; nothing was changed:{listing(grouped(problems))}")

    by_color = encoding == "color" or (encoding != "index" and _only_colors_agree([held for _, held in found]))
    first_with: dict[Any, Path] = {}
    solid = set()
    for path, held in found:
        for key, is_solid in zip(_keys_of(held, by_color), held.is_solid, strict=True):
            first_with.setdefault(key, path)
            solid |= {key} if is_solid else set()
        if len(first_with) >= VOID:
            raise _too_many(root, path)
    edge_only = sorted(map(str, first_with.keys() - solid))
    if len(edge_only) > _MAX_EDGE_ONLY:
        raise InputError(
            f"{root} has no class list, and its masks hold {few(edge_only)} only along edges. "
            "Were they resized smoothly?"
        )
    values = sorted(key for key in first_with if isinstance(key, int))
    colors = sorted(key for key in first_with if isinstance(key, tuple))
    if not all(map(is_grey, colors)):
        _check_one_kind(values, colors, first_with)
        colors = sorted({*colors, *((value,) * 3 for value in values)})
    not_empty = [held for _, held in found if any(held.values) or any(map(any, held.colors))]
    share_of_white = sum(held.is_white_on_black for held in not_empty) / max(len(not_empty), 1)
    return {"values": values, "colors": [*map(list, colors)], "share_of_white": share_of_white}


def _too_many(root: Path, path: Path) -> InputError:
    return InputError(
        f"{root} has no class list, and {path} brings it to hundreds of colours or values. {INSTANCES_ADVICE}. "
        "Or was it resized smoothly?"
    )


def _check_one_kind(values: Sequence[int], colors: Sequence[Color], first_with: dict[Any, Path]) -> None:
    """Raises InputError if grey files hold class values while other masks hold colours. All black is both."""
    if value := next((value for value in values if value), None):
        color = next(color for color in colors if not is_grey(color))
        raise InputError(
            f"There is no class list, and {first_with[value]} holds the value {value}, while {first_with[color]} "
            f"holds the colour {color}. Say which value is which colour: write lines such as "
            f"`{value},NAME,{','.join(map(str, color))}` under the heading `value,name,r,g,b` into a classes.csv, and "
            "pass it as --class_list."
        )


def _only_colors_agree(masks: Sequence[_Held]) -> bool:
    """Returns whether palettes must be read by colour: other masks are in colour, or each has an order of its own."""
    if any(not held.values and not all(map(is_grey, held.colors)) for held in masks):
        return True
    pairs = {pair for held in masks if held.values for pair in zip(held.values, held.colors, strict=False)}
    values = {value for value, _ in pairs}
    colors = {color for _, color in pairs}
    return len(values) < len(pairs) > len(colors)


def _keys_of(held: _Held, by_color: bool) -> Sequence[Any]:
    """Returns what tells a mask's classes apart: its colours, or its values."""
    is_black_and_white = set(held.colors) <= {_BLACK, _WHITE} and len(set(held.colors)) == len(held.values)
    return held.colors if held.colors and (by_color or is_black_and_white or not held.values) else held.values


def _held_in_slices(path: Path) -> list[_Held] | InputError:
    """Returns what each slice of a mask file holds. An error is returned, so that all can be reported together."""
    try:
        slices = count_slices(path)
        return [_held_in(path)] if slices == 1 else [_held_in(slice_of(path, index)) for index in range(slices)]
    except InputError as error:
        return error


def _held_in(path: ImageFile) -> _Held:
    try:
        stored = read_stored(path)
    except InputError:
        if _is_black_and_white(path):
            return _BLACK_AND_WHITE
        raise
    shown = stored.shown_colors()
    may_be_blurred = len(shown) > 4 and all(max(color) - min(color) < _MOST_TINT for color in shown)
    if may_be_blurred and _is_black_and_white(path):
        return _BLACK_AND_WHITE
    is_solid = np.isin(np.arange(len(shown)), _solid_codes(stored.codes)).tolist()
    is_white_on_black = shown == [_BLACK, _WHITE] and bool(stored.codes.mean() < 0.5)
    return _Held(stored.values, stored.colors, is_solid, is_white_on_black)


def _number_their_objects(masks: Sequence[Path]) -> bool:
    """Returns whether a few masks count 1, 2, 3 and so on, with nearly each value in one piece."""
    import scipy.ndimage  # Slow to import.

    pieces = []
    for path in evenly_spaced(masks, _MASKS_LOOKED_AT):
        stored = read_stored(path if count_slices(path) == 1 else slice_of(path, 0))
        if not stored.values or len(stored.values) < 0.8 * max(stored.values):
            return False
        pieces += [
            scipy.ndimage.label(stored.codes == code)[1] for code, value in enumerate(stored.values) if value > 0
        ]
    return len(pieces) > 2 * min(len(masks), _MASKS_LOOKED_AT) and bool(np.mean(np.equal(pieces, 1)) > 0.8)


def _solid_codes(codes: np.ndarray) -> np.ndarray:
    """Returns the codes that fill a square of 2x2 pixels somewhere in `codes` [height, width]."""
    pixel = codes[1:, 1:]
    above = codes[:-1, 1:]
    left = codes[1:, :-1]
    above_left = codes[:-1, :-1]
    return np.unique(pixel[(pixel == above) & (pixel == left) & (pixel == above_left)])


def _is_black_and_white(path: ImageFile) -> bool:
    """Returns whether a file is black and white, perhaps blurred."""
    try:
        read_black_and_white(path)
    except InputError:
        return False
    return True
