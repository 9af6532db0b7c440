"""Classes, their colours, and matching them by name."""

import difflib
import itertools
import logging
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from kd_incremental.core.errors import InputError

log = logging.getLogger(__name__)

VOID = 255
"""The mask value of pixels without a label, which losses and scores ignore."""
VOID_COLOR = (224, 224, 192)

Color = tuple[int, int, int]


class Class(NamedTuple):
    """A semantic class, and how masks and pictures show it."""

    name: str
    id: int
    """The value that stands for the class in a mask."""
    color: Color


def voc_color(value: int) -> Color:
    """Returns the colour of a mask value in PASCAL VOC's palette."""
    red = green = blue = 0
    # The value's bits go to red, green and blue in turn, and fill each from its highest bit down.
    for bit in (7, 6, 5):
        red |= (value & 1) << bit
        green |= (value >> 1 & 1) << bit
        blue |= (value >> 2 & 1) << bit
        value >>= 3
    return red, green, blue


def numbered(names: Iterable[str]) -> tuple[Class, ...]:
    """Returns a class for each name, with the mask values 0, 1, ... and their VOC colours."""
    return tuple(Class(name, value, voc_color(value)) for value, name in enumerate(names))


def extend(classes: Sequence[Class], added: Sequence[Class]) -> tuple[Class, ...]:
    """Returns `classes` followed by `added`. An added class whose mask value or colour is taken gets a free one."""
    if len(classes) + len(added) > VOID:
        raise InputError(f"That makes {len(classes) + len(added)} classes, and masks have room for {VOID}.")
    result = list(classes)
    for name, own_value, own_color in added:
        taken_values = {item.id for item in result}
        values_by_preference = [own_value, *range(VOID)]
        value = next(value for value in values_by_preference if value not in taken_values)

        taken_colors = {item.color for item in result}
        colors_by_preference = itertools.chain([own_color, voc_color(value)], map(voc_color, range(VOID)))
        color = next(color for color in colors_by_preference if color not in taken_colors)
        result.append(Class(name, value, color))
    return tuple(result)


def names_of(classes: Iterable[Class]) -> tuple[str, ...]:
    return tuple(item.name for item in classes)


def values_in(labels: np.ndarray) -> list[int]:
    """Returns the values that a mask holds, without void."""
    return np.flatnonzero(np.bincount(labels.ravel())[:VOID]).tolist()


def is_background(name: str) -> bool:
    """Returns whether a name is "background", in any letter case and with any underscores around it."""
    return name.casefold().strip("_") == "background"


def background_of(names: Sequence[str]) -> int | None:
    """Returns the index of the background among the names, or None if there is none."""
    return next((index for index, name in enumerate(names) if is_background(name)), None)


def objects(names: Iterable[str]) -> list[str]:
    """Returns the names other than the background's."""
    return [name for name in names if not is_background(name)]


def may_be_background(name: str) -> bool:
    """Returns whether a name is the background's, or a usual variant of it such as "bg" or "back-ground"."""
    letters = re.sub(r"[\W_]", "", name.casefold())
    return is_background(name) or letters in ("background", "bg", "bkg", "bgd", "bkgd")


def name_key(name: str) -> str:
    """Returns a form of a name that is the same whatever its letter case, spacing and Unicode composition."""
    if is_background(name):
        return "background"
    return " ".join(unicodedata.normalize("NFC", name).casefold().split())


def respell(names: Iterable[str], known: Iterable[str]) -> tuple[str, ...]:
    """Returns `names`, with each one that is among `known` spelled as it is there."""
    spelling = {name_key(name): name for name in known}
    return tuple(spelling.get(name_key(name), name) for name in names)


def in_spelling(names: tuple[str, ...], known: Sequence[str]) -> tuple[str, ...]:
    """Returns the data's class `names` as a model with the classes `known` spells them.

    Unlike `respell`, it also matches two variants of the background, such as "bg" and "background". It warns when it
    does that, and when only the model has a background.
    """
    names = respell(names, known)
    data_backgrounds = [name for name in names if may_be_background(name)]
    model_backgrounds = [name for name in known if may_be_background(name)]
    if len(data_backgrounds) == len(model_backgrounds) == 1 and data_backgrounds != model_backgrounds:
        (in_data,) = data_backgrounds
        (in_model,) = model_backgrounds
        log.warning("The data's %r is taken to be the model's %r.", in_data, in_model)
        return tuple(in_model if name == in_data else name for name in names)
    if not data_backgrounds and any(map(is_background, known)):
        log.warning(
            "The model has a background and the data has none, so %r counts as an object. If it or another class is "
            "the background, name it with --background.",
            names[0],
        )
    return names


def checked_name(name: object) -> str:
    """Returns a class name that a user typed, with single spaces. Raises InputError unless it is printable text."""
    if not isinstance(name, str) or not name.strip() or not " ".join(name.split()).isprintable():
        raise InputError(f"{name!r} cannot be the name of a class. Give some printable text.")
    return " ".join(name.split())


def lookup(names: Iterable[str], known: Sequence[str], flag: str) -> tuple[str, ...]:
    """Returns the `names` that `flag` gave, as `known` spells them. Raises InputError if one is unknown or repeated."""
    found = respell((name.strip() for name in names), known)
    for name in found:
        if name not in known:
            close = difflib.get_close_matches(name.casefold(), known, 1)
            hint = f"Did you mean {close[0]!r}?" if close else f"The classes are: {', '.join(known)}."
            raise InputError(f"{flag} names the unknown class {name!r}. {hint}")
        if found.count(name) > 1:
            raise InputError(f"{flag} names {name!r} twice; name each class once.")
    return found
