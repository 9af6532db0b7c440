"""Turning an export's class list, `--void` and `--background` into the classes to learn and the rules for masks."""

import logging
import re
from collections.abc import Sequence
from typing import NamedTuple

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
    objects,
)
from kd_incremental.core.errors import InputError
from kd_incremental.data.config import DataConfig
from kd_incremental.data.io.class_tables import ClassTable, parse_color
from kd_incremental.data.io.masks import MaskRules

log = logging.getLogger(__name__)

_VOID_NAMES = ("void", "ignore", "ignored")
_MAYBE_VOID_NAMES = (*_VOID_NAMES, "unlabeled", "unlabelled", "undefined")


class _Void(NamedTuple):
    """The mask values, the colours and the names of listed classes that are left out of training and scoring."""

    values: list[int]
    colors: list[Color]
    names: set[str]


def interpret(
    table: ClassTable, config: DataConfig, *, drawn: bool, plain: bool
) -> tuple[tuple[Class, ...], MaskRules]:
    """Returns the classes to learn, and the rules that map the labels to indices in those classes.

    Args:
        table: The classes as the export lists them.
        config: Gives `void`, `background` and `mask_encoding`.
        drawn: Whether labels go by name and have no values of their own (`Contents.drawn`).
        plain: Whether the layout is `plain`, in which no class is void just because of its name.
    """
    void = _parse_void(config.void, table, drawn)
    if not plain:
        void.names.update(item.name for item in table.classes if _is_among(item.name, _VOID_NAMES))
    kept = [item for item in table.classes if item.name not in void.names]
    _warn_of_void_names(kept, config.background)
    renamed = _rename_background(kept, config.background)
    classes = _assign_values(renamed, drawn)
    if not classes or (drawn and len(classes) < 2):
        listed = ", ".join(names_of(table.classes)) or "none"
        raise InputError(f"{table.file} leaves no class to learn; it lists {listed}.")

    index_of_name = {name_key(item.name): index for index, item in enumerate(classes)}
    # The index in `classes`, or void, that each of the export's classes becomes.
    targets = {item: index_of_name[name_key(new.name)] for item, new in zip(kept, renamed, strict=True)}
    targets |= {item: VOID for item in table.classes if item.name in void.names}

    by_name = {name_key(item.name): target for item, target in targets.items()}
    by_value = {item.id: target for item, target in targets.items()}
    by_value |= {value: by_name[name_key(name)] for value, name in table.repeats}
    by_value |= dict.fromkeys(void.values, VOID)
    by_color: dict[Color, int] = {VOID_COLOR: VOID}
    by_color |= {item.color: target for item, target in targets.items()}
    by_color |= dict.fromkeys(void.colors, VOID)
    void_by_name = dict.fromkeys(["__ignore__", *map(name_key, config.void)], VOID)

    has_class_list_file = table.file is not None and not table.file.is_dir()
    rules = MaskRules(
        len(classes),
        colors=by_color,
        colors_declared=table.colored,
        values=by_value,
        palettes_are_pictures=table.colored and not (plain and has_class_list_file),
        void_is_certain=drawn or bool(void.names or config.void or config.strokes) or not has_class_list_file,
        black_and_white=table.black_and_white and config.mask_encoding in ("auto", "binary"),
        names=void_by_name | index_of_name | by_name,
        strokes=config.strokes,
    )
    return classes, rules


def _is_among(name: str, words: Sequence[str]) -> bool:
    """Returns whether a class name is one of `words`, whatever its letter case and the underscores around it."""
    return name_key(name).strip("_") in words


def _warn_of_void_names(kept: Sequence[Class], background: str | None) -> None:
    """Logs a warning for each class that will be learned although its name suggests void."""
    for name in names_of(kept):
        if _is_among(name, _MAYBE_VOID_NAMES) and name_key(name) != name_key(background or ""):
            log.warning("%r is learned and scored as a class. To leave its pixels out, pass --void=%s.", name, name)


def _rename_background(classes: list[Class], background: str | None) -> list[Class]:
    """Returns the classes, with the one that `--background` names renamed to `background`."""
    if not background:
        return classes
    (chosen,) = lookup([background], names_of(classes), "--background")
    for item in classes:
        if is_background(item.name) and item.name != chosen:
            raise InputError(f"--background={background}, but the data has a class {item.name!r} too.")
    return [item._replace(name="background") if item.name == chosen else item for item in classes]


def _assign_values(classes: Sequence[Class], drawn: bool) -> tuple[Class, ...]:
    """Returns the classes with the values that stand for them in the masks that `predict` writes."""
    if drawn:  # The labels have no values of their own, so the background is 0 and the rest count from 1.
        names = names_of(classes)
        backgrounds = [name for name in names if is_background(name)] or ["background"]
        return numbered([*backgrounds, *objects(names)])
    # 255 is void in those masks, so a class whose value is not 0 to 254 gets the lowest that is free.
    return extend((), [item if 0 <= item.id < VOID else item._replace(id=0) for item in classes])


def _parse_void(entries: Sequence[str], table: ClassTable, drawn: bool) -> _Void:
    """Returns what the entries of `--void` name. A listed class is void if its name, value or colour is given."""
    void = _Void(values=[], colors=[], names=set())
    listed_names = names_of(table.classes)
    # Shapes may have names that a separate class list omits, so those cannot be checked against it.
    allows_unlisted_names = drawn and table.file is not None and table.file.suffix in (".txt", ".csv")
    for entry in entries:
        color = parse_color(entry)
        is_listed = name_key(entry) in map(name_key, listed_names)
        if color and not drawn:
            void.colors.append(color)
            void.names.update(item.name for item in table.classes if item.color == color)
        elif (number := re.fullmatch(r"(?:value )?(-?\d+)", entry)) and not drawn and not is_listed:
            void.values.append(int(number[1]))
            for item in table.classes:
                if item.id == int(number[1]):
                    void.names.add(item.name)
                    log.info("Value %s is void, and so is %r, which stands for it in %s.", entry, item.name, table.file)
        elif is_listed or not allows_unlisted_names:
            void.names.update(lookup([entry], listed_names, "--void"))
    return void
