"""Classes, their colours, and matching them by name."""

import difflib
import logging
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from kd_incremental.core.errors import InputError

log = logging.getLogger(__name__)

VOID = 255
VOID_COLOR = (224, 224, 192)

Color = tuple[int, int, int]


class Class(NamedTuple):
    name: str
    id: int
    """The value that stands for the class in a mask."""
    color: Color


def voc_color(value: int) -> Color:
    """The PASCAL VOC colour of a mask value: its bits are dealt to R, G and B, highest place first."""
    red, green, blue = (sum((value >> (3 * i + c) & 1) << (7 - i) for i in range(3)) for c in range(3))
    return red, green, blue


def numbered(names: Iterable[str]) -> tuple[Class, ...]:
    """Classes with the values 0, 1, ... and the VOC colours."""
    return tuple(Class(name, value, voc_color(value)) for value, name in enumerate(names))


def extend(classes: Sequence[Class], added: Sequence[Class]) -> tuple[Class, ...]:
    """Both lists as one. An added class keeps its value and colour unless they are taken."""
    if len(classes) + len(added) > VOID:
        raise InputError(f"That makes {len(classes) + len(added)} classes, and masks have room for {VOID}.")
    result = list(classes)
    for name, value, color in added:
        values = {item.id for item in result}
        colors = {item.color for item in result}
        value = next(free for free in (value, *range(VOID)) if free not in values)
        color = next(free for free in (color, *map(voc_color, (value, *range(VOID)))) if free not in colors)
        result.append(Class(name, value, color))
    return tuple(result)


def names_of(classes: Iterable[Class]) -> tuple[str, ...]:
    return tuple(item.name for item in classes)


def is_background(name: str) -> bool:
    return name.casefold().strip("_") == "background"


def background_of(names: Sequence[str]) -> int | None:
    return next((place for place, name in enumerate(names) if is_background(name)), None)


def objects(names: Iterable[str]) -> list[str]:
    return [name for name in names if not is_background(name)]


def may_be_background(name: str) -> bool:
    return is_background(name) or re.sub(r"[\W_]", "", name.casefold()) in ("background", "bg", "bkg", "bgd", "bkgd")


def name_key(name: str) -> str:
    """What two spellings of one name share, whatever their letter case and spacing."""
    if is_background(name):
        return "background"
    return " ".join(unicodedata.normalize("NFC", name).casefold().split())


def respell(names: Iterable[str], known: Iterable[str]) -> tuple[str, ...]:
    """`names`, each in the spelling of `known` where it is there."""
    spelling = {name_key(name): name for name in known}
    return tuple(spelling.get(name_key(name), name) for name in names)


def in_spelling(names: tuple[str, ...], known: Sequence[str]) -> tuple[str, ...]:
    """The data's class names as the model spells them. A background under a short name stays the same class."""
    names = respell(names, known)
    ours, theirs = ([name for name in side if may_be_background(name)] for side in (names, known))
    if len(ours) == len(theirs) == 1 and ours != theirs:
        log.warning("The data's %r is taken to be the model's %r.", ours[0], theirs[0])
        return tuple(theirs[0] if name == ours[0] else name for name in names)
    if not ours and any(map(is_background, known)):
        log.warning(
            "The model has a background and the data has none, so %r counts as an object. If it or another class is "
            "the background, name it with --background.",
            names[0],
        )
    return names


def checked_name(name: object) -> str:
    """A class name that a user typed, with its spaces made plain."""
    if not isinstance(name, str) or not name.strip() or not " ".join(name.split()).isprintable():
        raise InputError(f"{name!r} cannot be the name of a class. Give some printable text.")
    return " ".join(name.split())


def lookup(names: Iterable[str], known: Sequence[str], flag: str) -> tuple[str, ...]:
    """The classes that a flag names, or an error about the first unknown or repeated one."""
    found = respell((name.strip() for name in names), known)
    for name in found:
        if name not in known:
            close = difflib.get_close_matches(name.casefold(), known, 1)
            hint = f"Did you mean {close[0]!r}?" if close else f"The classes are: {', '.join(known)}."
            raise InputError(f"{flag} names the unknown class {name!r}. {hint}")
        if found.count(name) > 1:
            raise InputError(f"{flag} names {name!r} twice; name each class once.")
    return found
