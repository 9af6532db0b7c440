"""From an export's class list, and `--void` and `--background`, to the classes and the rules for masks."""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from kd_incremental.core.classes import (
    VOID,
    VOID_COLOR,
    Class,
    Color,
    extend,
    is_background,
    lookup,
    name_key,
    names_of,
    numbered,
)
from kd_incremental.core.errors import InputError, listing
from kd_incremental.reading.class_tables import ClassTable, parse_color
from kd_incremental.reading.data_config import DataConfig
from kd_incremental.reading.masks import MaskRules
from kd_incremental.reading.stored_pixels import read_stored

log = logging.getLogger(__name__)

_VOID_NAMES = ("void", "ignore", "ignored")
_MAYBE_VOID_NAMES = (*_VOID_NAMES, "unlabeled", "unlabelled", "undefined")
_MASKS_SHOWN = 1000


def interpret(
    table: ClassTable, config: DataConfig, *, drawn: bool, plain: bool
) -> tuple[tuple[Class, ...], MaskRules]:
    """The classes to learn, and the rules for reading masks. In the `plain` layout no name is void by itself."""
    listed, names = table.classes, names_of(table.classes)
    void_values, void_colors, void = _parse_void(config.void, table, drawn)
    void |= {name for name in names if not plain and name_key(name).strip("_") in _VOID_NAMES}
    kept = [item for item in listed if item.name not in void]
    for name in (item.name for item in kept if name_key(item.name).strip("_") in _MAYBE_VOID_NAMES):
        if name_key(name) != name_key(config.background or ""):
            log.warning("%r is learned and scored as a class. To leave its pixels out, pass --void=%s.", name, name)

    chosen = lookup([config.background], names_of(kept), "--background") if config.background else ()
    if chosen and (other := [item.name for item in kept if is_background(item.name) and item.name not in chosen]):
        raise InputError(f"--background={config.background}, but the data has a class {other[0]!r} too.")
    classes = [item._replace(name="background") if item.name in chosen else item for item in kept]
    if drawn:  # Masks have no values of their own, so the background comes first and the rest count from 1.
        ordered = sorted(classes, key=lambda item: not is_background(item.name))
        first = [] if ordered and is_background(ordered[0].name) else ["background"]
        result = numbered([*first, *names_of(ordered)])
    else:  # 255 is void in the masks that `predict` writes, so a class with a larger value gets a free one.
        result = extend((), [item._replace(id=item.id if item.id < VOID else 0) for item in classes])
    if not result or (drawn and len(result) < 2):
        raise InputError(f"{table.file} leaves no class to learn; it lists {', '.join(names) or 'none'}.")

    place = {name_key(item.name): index for index, item in enumerate(result)}
    meant = {item: place[name_key(new.name)] for item, new in zip(kept, classes, strict=True)}
    meant |= {item: VOID for item in listed if item.name in void}
    by_name = {name_key(item.name): value for item, value in meant.items()}
    values = {item.id: value for item, value in meant.items()}
    values |= {value: by_name[name_key(name)] for value, name in table.repeats} | dict.fromkeys(void_values, VOID)
    rules = MaskRules(
        len(result),
        {VOID_COLOR: VOID, **{item.color: value for item, value in meant.items()}, **dict.fromkeys(void_colors, VOID)},
        table.colored,
        values,
        palettes_are_pictures=table.colored and not plain,
        void_is_certain=drawn or bool(void or config.void),
        names={"__ignore__": VOID, **dict.fromkeys(map(name_key, config.void), VOID), **place, **by_name},
    )
    return result, rules


def _parse_void(entries: Sequence[str], table: ClassTable, drawn: bool) -> tuple[list[int], list[Color], set[str]]:
    """The values, the colours, and the listed classes that `--void` names in any of the three ways."""
    values, colors, names, known = [], [], set[str](), names_of(table.classes)
    for entry in entries:
        color, is_listed = parse_color(entry), name_key(entry) in map(name_key, known)
        if color and not drawn:
            colors.append(color)
            names |= {item.name for item in table.classes if item.color == color}
        elif entry.isdecimal() and not drawn and not is_listed:
            values.append(int(entry))
            for item in (item for item in table.classes if item.id == int(entry)):
                names.add(item.name)
                log.info("Value %s is void, and so is %r, which stands for it in %s.", entry, item.name, table.file)
        elif is_listed or not (drawn and table.file and table.file.suffix in (".txt", ".csv")):
            names |= {*lookup([entry], known, "--void")}
    return values, colors, names


def missing_list(root: Path, masks: Sequence[Path]) -> InputError:
    """Shows what the masks hold, as the lines of a class list."""
    pixels: dict[tuple[int | None, Color], int] = {}
    for path in masks[:: -(-len(masks) // _MASKS_SHOWN)]:
        stored = read_stored(path)
        colors = stored.colors or [(value, value, value) for value in stored.values]
        values: Sequence[int | None] = stored.values or [c[0] if len(set(c)) == 1 else None for c in colors]
        for key, count in zip(zip(values, colors, strict=True), np.bincount(stored.codes.ravel()), strict=True):
            pixels[key] = pixels.get(key, 0) + int(count)
        if len(pixels) > 2 * VOID:
            return InputError(f"{root} has no class list, and {path} has hundreds of colours. Was it resized smoothly?")
    found = sorted({value for value, _ in pixels if value is not None and value != VOID})
    by_value = all(value is not None for value, _ in pixels) and 0 < max(found, default=0) < len(found) + 20
    shares: dict[str, float] = {}
    for (value, color), count in sorted(pixels.items(), key=lambda item: (item[0][0] or 0, item[0][1])):
        label = f"value {value}" if by_value else f"colour {','.join(map(str, color))}"
        shares[label] = shares.get(label, 0) + 100 * count / sum(pixels.values())
    if by_value:
        lines = ["background", *(f"class_{value}" for value in range(1, found[-1] + 1))]
    else:
        lines = [
            f"{f'class_{i}' if label != 'colour 0,0,0' else 'background'}: {label[7:]}"
            for i, label in enumerate(shares)
        ]
    held = listing([f"{label}: {share:.2f}% of the pixels" for label, share in shares.items()])
    return InputError(
        f"{root} has no class list. Its masks hold:{held}\nWrite these lines, with your own names, into a file "
        f"anywhere, and pass it as --class_list:{listing(lines, VOID)}\n"
        + ("The first line is value 0, the next 1, and so on; 255 is void. " if by_value else "")
        + "To leave a class out of training and scoring, keep its line and name it in --void."
    )
