"""From an export's class list, and `--void` and `--background`, to the classes and the rules for masks."""

import logging
from collections.abc import Sequence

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
from kd_incremental.core.errors import InputError
from kd_incremental.data.config import DataConfig
from kd_incremental.data.io.class_tables import ClassTable, parse_color
from kd_incremental.data.io.masks import MaskRules

log = logging.getLogger(__name__)

_VOID_NAMES = ("void", "ignore", "ignored")
_MAYBE_VOID_NAMES = (*_VOID_NAMES, "unlabeled", "unlabelled", "undefined")


def interpret(
    table: ClassTable, config: DataConfig, *, drawn: bool, plain: bool
) -> tuple[tuple[Class, ...], MaskRules]:
    """The classes to learn, and the rules for reading masks. In the `plain` layout no name is void by itself."""
    listed = table.classes
    names = names_of(table.classes)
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
        void_is_certain=drawn or bool(void or config.void) or table.file is None or table.file.is_dir(),
        black_and_white=table.black_and_white and config.mask_encoding in ("auto", "binary"),
        names={"__ignore__": VOID, **dict.fromkeys(map(name_key, config.void), VOID), **place, **by_name},
    )
    return result, rules


def _parse_void(entries: Sequence[str], table: ClassTable, drawn: bool) -> tuple[list[int], list[Color], set[str]]:
    """The values, the colours, and the listed classes that `--void` names in any of the three ways."""
    values = []
    colors = []
    names = set[str]()
    known = names_of(table.classes)
    for entry in entries:
        color = parse_color(entry)
        is_listed = name_key(entry) in map(name_key, known)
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
