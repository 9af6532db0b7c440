"""From what a mask file stores to class values. docs/files.md states the rules."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kd_incremental.core.classes import VOID, Color, name_key
from kd_incremental.core.errors import InputError
from kd_incremental.data.io.images import turn_upright
from kd_incremental.data.io.stored_pixels import is_lossy, read_black_and_white, read_stored

PALETTE_ADVICE = "pass --mask_encoding=index to trust the values, or --mask_encoding=color to trust the colours"
_FLATTEN = "save it without transparency, with every pixel in the colour of its class"
_UNKNOWN = -1
_BLACK = (0, 0, 0)
_WHITE = (255, 255, 255)


@dataclass(frozen=True)
class MaskRules:
    classes: int
    colors: Mapping[Color, int] = field(default_factory=dict)
    colors_declared: bool = False
    """The data set names its colours, so they win over reading a grey as a class value."""
    values: Mapping[int, int] | None = None
    """The class or void behind each stored value, unless each value is its own class."""
    palettes_are_pictures: bool = False
    """A palette file's indices mean nothing where its colours are all declared."""
    void_is_certain: bool = False
    """Otherwise masks of only 0 and 255 may be black-and-white pictures."""
    names: Mapping[str, int] = field(default_factory=dict)
    """The class or void behind each `name_key`, for labels that go by name."""
    black_and_white: bool = False
    """Every mask shows one class on black, perhaps with blurred edges."""

    def meaning(self, name: str) -> int:
        if name_key(name) not in self.names:
            raise InputError(f"{name!r} is not in the class list; add it, or name it in --void")
        return self.names[name_key(name)]


class Mask(NamedTuple):
    values: np.ndarray
    """uint8 [height, width], upright, with 255 for void."""
    orientation: int
    """The file's EXIF orientation."""
    palette: Mapping[Color, int]
    """The class behind each colour of a palette file."""
    remarks: tuple[str, ...] = ()


def read_mask(path: Path, rules: MaskRules, encoding: str = "auto") -> Mask:
    lossy = rules.classes == 2 and is_lossy(path)
    if lossy or rules.black_and_white:
        black, white = (rules.colors.get(c, k) if rules.colors_declared else k for k, c in enumerate((_BLACK, _WHITE)))
        remarks = ("masks are JPEG files of black and white, and are cut at mid-grey.",) if lossy else ()
        return Mask(np.where(read_black_and_white(path), white, black).astype(np.uint8), 1, {}, remarks)
    codes, values, palette, orientation, transparent = read_stored(path)
    colors = palette or [(value, value, value) for value in values]
    reading = by_value = [_class_of_value(value, rules, encoding) for value in values]
    if not values or encoding == "color":
        reading = _read_colors(path, colors, rules, encoding)
    elif encoding != "index":
        # A grey file is a picture too, if the data set has declared each of its greys as a colour.
        pictured = encoding == "auto" and rules.colors_declared and all(color in rules.colors for color in colors)
        # Where every class is a grey, the masks are grey pictures.
        greys = all(len(set(color)) == 1 for color, value in rules.colors.items() if value != VOID)
        if pictured and (greys or (palette and rules.palettes_are_pictures)):
            reading = [rules.colors[color] for color in colors]
            values = []
        elif palette or pictured:
            reading = _choose(path, by_value, _read_colors(path, colors, rules, encoding), colors, rules, encoding)
    if _UNKNOWN in reading:
        counts = np.bincount(codes.ravel())
        shown = [f"value {v}" for v in values] if reading is by_value else [f"colour {c}" for c in colors]
        unknown = [f"{shown[i]} in {counts[i]} pixels" for i, value in enumerate(reading) if value == _UNKNOWN]
        more = f" and {len(unknown) - 5} more (was it resized smoothly?)" if len(unknown) > 5 else ""
        known = sorted(value for value, meant in (rules.values or {}).items() if meant != VOID)
        listed = ", ".join(map(str, known)) if known and known != [*range(len(known))] else f"0 to {rules.classes - 1}"
        raise InputError(
            f"{path}: unknown {', '.join(unknown[:5])}{more}; the classes are {listed} or "
            "their colours, and 255 is void"
        )
    if transparent.any() and len(reading) == 1:
        raise InputError(f"{path}: only its transparency shows anything; {_FLATTEN}")
    for value, count in zip(reading, transparent, strict=False):
        if count and value not in (0, VOID):
            raise InputError(f"{path}: {count} pixels of class {value} are transparent (erased?); {_FLATTEN}")
    pixels = turn_upright(np.array(reading, np.uint8)[codes], orientation.pending)
    telling = bool(values) and len(set(palette)) == len(values)
    return Mask(pixels, orientation.tagged, dict(zip(palette, reading, strict=True)) if telling else {})


def _class_of_value(value: int, rules: MaskRules, encoding: str) -> int:
    if encoding == "binary":
        return {0: 0, 1: 1, 255: 1}.get(value, _UNKNOWN)
    if rules.values is not None:
        return rules.values.get(value, VOID if value == VOID else _UNKNOWN)
    return value if 0 <= value < rules.classes or value == VOID else _UNKNOWN


def _read_colors(path: Path, colors: list[Color], rules: MaskRules, encoding: str) -> list[int]:
    """The classes of a colour mask. It shows either class colours, or class values as greys; never some of each."""
    as_colors = [rules.colors.get(color, _UNKNOWN) for color in colors]
    as_greys = [_class_of_value(color[0], rules, encoding) if len(set(color)) == 1 else _UNKNOWN for color in colors]
    conflict = any(_UNKNOWN not in pair and pair[0] != pair[1] for pair in zip(as_colors, as_greys, strict=True))
    if encoding in ("index", "binary"):
        return as_greys
    if conflict and (rules.colors_declared or encoding == "color"):
        return as_colors
    if conflict and _UNKNOWN not in as_colors + as_greys:
        raise InputError(
            f"{path}: its greys {colors} are class values and also VOC colours; "
            "pass --mask_encoding=index or --mask_encoding=color"
        )
    return min(as_colors, as_greys, key=lambda reading: reading.count(_UNKNOWN))


def _choose(
    path: Path, by_value: list[int], by_color: list[int], colors: list[Color], rules: MaskRules, encoding: str
) -> list[int]:
    """The stored values, unless only the colours make sense. A conflict between the two is the user's to settle."""
    if _UNKNOWN in by_value or (encoding == "binary" and _UNKNOWN not in by_color):
        return by_value if _UNKNOWN in by_color else by_color
    if len(set(colors)) < len(colors):  # The colours do not tell the values apart.
        return by_value
    for value, other, color in zip(by_value, by_color, colors, strict=True):
        # These contradict nothing: void shown as black, and the second of two classes as white.
        display = (value, color) == (VOID, _BLACK)
        display |= (value, color, rules.classes) == (1, _WHITE, 2) and color not in rules.colors
        if other != value and not display and (other != _UNKNOWN or rules.colors_declared):
            meaning = "is no class's" if other == _UNKNOWN else f"stands for {other}"
            raise InputError(
                f"{path}: value {value} has the colour {color}, which {meaning} (a re-ordered palette?); "
                f"{PALETTE_ADVICE}"
            )
    return by_value
