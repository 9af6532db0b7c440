"""Classes for masks that bring no class list: they are named by their values or colours."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from kd_incremental.core.bars import Bar
from kd_incremental.core.classes import VOID, VOID_COLOR, Class, voc_color
from kd_incremental.core.errors import InputError, few, listing
from kd_incremental.core.parallel import cores, in_order
from kd_incremental.data.config import DataConfig
from kd_incremental.data.io.cache_folders import remembered
from kd_incremental.data.io.class_tables import ClassTable
from kd_incremental.data.io.stored_pixels import read_black_and_white, read_stored

_WHITE = (255, 255, 255)


def table_from_masks(root: Path, masks: Sequence[Path], config: DataConfig) -> ClassTable:
    found = remembered(config, "masks", masks, lambda: _survey(root, masks))
    values = found["values"]
    colors = [tuple(color) for color in found["colors"]]
    if values and any(len(set(color)) > 1 for color in colors):
        raise InputError(
            f"{root} has no class list, and some masks hold values while others hold colours. Give a list."
        )
    if all(len(set(color)) == 1 for color in colors):
        values = sorted({*values, *(color[0] for color in colors)})
        if values in ([0, VOID], [VOID]):
            classes = (Class("background", 0, (0, 0, 0)), Class(f"value {VOID}", 1, _WHITE))
            return ClassTable(classes, True, root, black_and_white=True)
        # Among small values 255 is void. Among greys that are spread out, it is the last class.
        if max(value for value in values if value != VOID) < len(values) + 40:
            values = [value for value in values if value != VOID]
        names = [f"value {value}" if value else "background" for value in values]
        return ClassTable(
            tuple(Class(n, v, voc_color(k)) for k, (n, v) in enumerate(zip(names, values, strict=True))), False, root
        )
    kept = [color for color in colors if color != VOID_COLOR]
    names = [f"colour {bytes(color).hex()}" if any(color) else "background" for color in kept]
    return ClassTable(tuple(Class(n, k, c) for k, (n, c) in enumerate(zip(names, kept, strict=True))), True, root)


def how_to_name(table: ClassTable) -> str:
    if table.colored:
        file = "classes.txt"
        lines = [f"{item.name}: {','.join(map(str, item.color))}" for item in table.classes]
    else:
        file = "classes.csv"
        lines = ["value,name", *(f"{item.id},{item.name}" for item in table.classes)]
    advice = f"To name them, write these lines with your own names into a {file}, and pass it as --class_list:"
    advice = advice if table.colored else f"Values that number the objects of one class may share a name. {advice}"
    return advice + listing(lines, 256)


def _survey(root: Path, masks: Sequence[Path]) -> dict[str, list[Any]]:
    values = set[int]()
    colors = set[tuple[int, ...]]()
    solid = set[object]()
    problems = []
    with Bar("Finding the classes", len(masks), "masks") as bar:
        for path, held in zip(masks, bar.over(in_order(_held_in, masks, min(cores(), 4))), strict=True):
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
    if len(stray := sorted(map(str, (values | colors) - solid))) > 3:
        raise InputError(
            f"{root} has no class list, and its masks hold {few(stray)} only along edges. Were they resized smoothly?"
        )
    return {"values": sorted(values), "colors": sorted(map(list, colors))}


def _held_in(path: Path) -> dict[Any, bool] | InputError:
    """Each value or colour, and whether it fills a square of four pixels somewhere."""
    try:
        stored = read_stored(path)
    except InputError as error:
        return _as_black_and_white(path) or error
    codes = stored.codes
    corner = codes[1:, 1:]
    solid = np.unique(corner[(corner == codes[:-1, 1:]) & (corner == codes[1:, :-1]) & (corner == codes[:-1, :-1])])
    pictured = not stored.values or (
        stored.colors and set(stored.colors) <= {(0, 0, 0), _WHITE} and len(set(stored.colors)) == len(stored.values)
    )
    held = {key: place in solid for place, key in enumerate(stored.colors if pictured else stored.values)}
    return (len(held) > 4 and _as_black_and_white(path)) or held


def _as_black_and_white(path: Path) -> dict[Any, bool]:
    try:
        read_black_and_white(path)
    except InputError:
        return {}
    return {0: True, VOID: True}
