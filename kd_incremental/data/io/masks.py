"""Turning the values or colours that a mask file stores into class values. docs/data-formats.md has the rules."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from kd_incremental.core.classes import VOID, Color, name_key
from kd_incremental.core.errors import InputError
from kd_incremental.data.io.images import UPRIGHT, turn_upright
from kd_incremental.data.io.opening import ImageFile
from kd_incremental.data.io.stored_pixels import NO_DATA, Stored, is_lossy, read_black_and_white, read_stored

PALETTE_ADVICE = "pass --mask_encoding=index to trust the values, or --mask_encoding=color to trust the colours"
INSTANCES_ADVICE = "If each object has a number of its own, --mask_encoding=instances makes them one class"
_TRANSPARENCY_ADVICE = "save it without transparency, with every pixel in the colour of its class"
_UNKNOWN = -1  # The class of a value or colour that the rules do not cover.
_BLACK = (0, 0, 0)
_WHITE = (255, 255, 255)


@dataclass(frozen=True)
class MaskRules:
    """Says which class each value, colour or name in a data set's labels stands for.

    Its `repr` goes into the cache's digest, so renaming a field refreshes every cache.
    """

    classes: int
    """The number of classes."""
    colors: Mapping[Color, int] = field(default_factory=dict)
    """The class or void behind each colour."""
    colors_declared: bool = False
    """Whether the data set names its colours. They then win over reading a grey as a class value."""
    values: Mapping[int, int] | None = None
    """The class or void behind each stored value. None means that each value is its own class."""
    palettes_are_pictures: bool = False
    """Whether a palette file is read by its colours, and not its indices, if all its colours are declared."""
    void_is_certain: bool = False
    """Whether 255 is known to be void. Otherwise masks of only 0 and 255 may be black-and-white pictures."""
    names: Mapping[str, int] = field(default_factory=dict)
    """The class or void behind each `name_key`, for labels that go by name."""
    black_and_white: bool = False
    """Whether every mask shows one class on black, perhaps with blurred edges."""
    strokes: bool = False
    """Whether a pixel is void if no shape covers it, or if it is transparent."""

    @property
    def undrawn(self) -> int:
        """The class or void of a pixel that no shape covers."""
        return VOID if self.strokes else self.meaning("background")

    def meaning(self, name: str) -> int:
        """Returns the class or void that a label's name stands for. Raises InputError for an unknown name."""
        if name_key(name) not in self.names:
            raise InputError(f"{name!r} is not in the class list; add it, or name it in --void")
        return self.names[name_key(name)]


class Mask(NamedTuple):
    """A mask file's class values, with what is needed to check the file against its image and the other masks."""

    values: np.ndarray
    """uint8 [height, width], upright, with 255 for void."""
    orientation: int
    """The file's EXIF orientation."""
    palette: Mapping[Color, int]
    """The class behind each colour, if the file has a palette with a distinct colour for each value."""
    remarks: tuple[str, ...] = ()
    """Warnings for `Decoded.remarks`."""


def read_mask(path: ImageFile, rules: MaskRules, encoding: str = "auto") -> Mask:
    """Returns the class of each pixel of a mask file.

    Args:
        path: A grey, palette or colour image, or a MATLAB file.
        rules: What the values and colours stand for.
        encoding: The value of `--mask_encoding`: auto, index, color, binary or instances.

    Raises:
        InputError: The file is unreadable, holds an unknown value or colour, or can be read in conflicting ways.
    """
    is_two_class_jpeg = rules.classes == 2 and is_lossy(path)
    if is_two_class_jpeg or rules.black_and_white:
        return _read_two_classes(path, rules, is_two_class_jpeg)
    stored = read_stored(path)
    if encoding == "instances":
        return _read_instances(stored, rules)
    ignore_values = _only_colors_count(stored, rules, encoding)
    if ignore_values:
        classes = [rules.colors[color] for color in stored.shown_colors()]
    else:
        classes = _classes_of_codes(path, stored, rules, encoding)
    pixels = np.array(classes, np.uint8)[stored.codes]
    if stored.transparent is not None and rules.strokes:
        pixels[stored.transparent] = VOID
    elif stored.transparent is not None:
        _check_transparency(path, np.bincount(stored.codes[stored.transparent]), classes)
    pixels = turn_upright(pixels, stored.orientation.pending)
    palette = {}
    if stored.values and not ignore_values and len(set(stored.colors)) == len(stored.values):
        palette = dict(zip(stored.colors, classes, strict=True))
    has_negative_void = any(NO_DATA < value < 0 and value not in (rules.values or {}) for value in stored.values)
    remarks = ("masks hold negative values, which are void.",) if has_negative_void else ()
    return Mask(pixels, stored.orientation.tagged, palette, remarks)


def _read_instances(stored: Stored, rules: MaskRules) -> Mask:
    """Returns a mask in which each object has a number or a colour of its own, with all of them as the last class."""
    numbers = stored.values or [max(color) for color in stored.colors]
    voided = {value for value, target in (rules.values or {}).items() if target == VOID}
    classes = [VOID if number < 0 or number in voided else (rules.classes - 1) * (number > 0) for number in numbers]
    pixels = turn_upright(np.array(classes, np.uint8)[stored.codes], stored.orientation.pending)
    return Mask(pixels, stored.orientation.tagged, palette={})


def undrawn_label(masks: Sequence[np.ndarray]) -> int | None:
    """Returns the label that stands for "not drawn" in masks of strokes: the commonest, or None if they have void."""
    pixels = sum((np.bincount(mask.ravel(), minlength=256) for mask in masks), np.zeros(256, int))
    return None if pixels[VOID] or not masks else int(pixels.argmax())


def _read_two_classes(path: ImageFile, rules: MaskRules, is_jpeg: bool) -> Mask:
    """Returns a black-and-white mask, with black as class 0 and white as class 1 unless the rules declare otherwise."""
    declared = rules.colors if rules.colors_declared else {}
    black_class = declared.get(_BLACK, 0)
    white_class = declared.get(_WHITE, 1)
    pixels = np.where(read_black_and_white(path), white_class, black_class).astype(np.uint8)
    remarks = ("masks are JPEG files of black and white, and are cut at mid-grey.",) if is_jpeg else ()
    return Mask(pixels, orientation=UPRIGHT, palette={}, remarks=remarks)


def _shows_declared_colors(stored: Stored, rules: MaskRules, encoding: str) -> bool:
    """Returns whether the encoding is `auto` and the data set declares every colour or grey that the file shows."""
    if encoding != "auto" or not rules.colors_declared:
        return False
    return all(color in rules.colors for color in stored.shown_colors())


def _only_colors_count(stored: Stored, rules: MaskRules, encoding: str) -> bool:
    """Returns whether a grey or palette file is a picture in the declared colours, whose values mean nothing."""
    if not stored.values or not _shows_declared_colors(stored, rules, encoding):
        return False
    all_classes_are_grey = all(is_grey(color) for color, value in rules.colors.items() if value != VOID)
    return all_classes_are_grey or (bool(stored.colors) and rules.palettes_are_pictures)


def _classes_of_codes(path: ImageFile, stored: Stored, rules: MaskRules, encoding: str) -> list[int]:
    """Returns the class of each distinct value or colour of a file. Raises InputError if one has none."""
    colors = stored.shown_colors()
    if not stored.values or encoding == "color":
        classes = _classes_of_colors(path, colors, rules, encoding)
        if _UNKNOWN in classes:
            raise _unknown_error(path, stored, classes, [f"colour {color}" for color in colors], rules)
        return classes
    classes = [_class_of_value(value, rules, encoding) for value in stored.values]
    if encoding != "index" and (stored.colors or _shows_declared_colors(stored, rules, encoding)):
        by_color = _classes_of_colors(path, colors, rules, encoding)
        classes = _choose_values_or_colors(path, classes, by_color, colors, rules, encoding)
    if _UNKNOWN in classes:
        raise _unknown_error(path, stored, classes, [f"value {value}" for value in stored.values], rules)
    return classes


def _unknown_error(
    path: ImageFile, stored: Stored, classes: list[int], descriptions: list[str], rules: MaskRules
) -> InputError:
    """Returns the error for a file with unknown values or colours. Both lists have an item for each code."""
    pixel_counts = np.bincount(stored.codes.ravel())
    unknown = [
        f"{descriptions[code]} in {pixel_counts[code]} pixels"
        for code, class_value in enumerate(classes)
        if class_value == _UNKNOWN
    ]
    more = f" and {len(unknown) - 5} more (was it resized smoothly?)" if len(unknown) > 5 else ""
    advice = f". {INSTANCES_ADVICE}" if rules.classes == 2 and len(unknown) > 1 else ""
    known = sorted(value for value, class_value in (rules.values or {}).items() if class_value != VOID)
    counts_from_zero = known == list(range(len(known)))
    listed = f"0 to {rules.classes - 1}" if counts_from_zero else ", ".join(map(str, known))
    return InputError(
        f"{path}: unknown {', '.join(unknown[:5])}{more}; the classes are {listed} or their colours, "
        f"and 255 is void{advice}"
    )


def _check_transparency(path: ImageFile, hidden: np.ndarray, classes: list[int]) -> None:
    """Raises InputError if transparency hides pixels of an object, or is all that the file shows.

    `hidden` counts the transparent pixels of each code.
    """
    if len(classes) == 1:
        raise InputError(f"{path}: only its transparency shows anything; {_TRANSPARENCY_ADVICE}")
    for value, count in zip(classes, hidden, strict=False):
        if count and value not in (0, VOID):
            raise InputError(
                f"{path}: {count} pixels of class {value} are transparent (erased?); {_TRANSPARENCY_ADVICE}"
            )


def is_grey(color: tuple[int, ...]) -> bool:
    """Returns whether red, green and blue are equal, as they are in black and white too."""
    return len(set(color)) == 1


def _class_of_value(value: int, rules: MaskRules, encoding: str) -> int:
    """Returns the class that a stored value stands for, or void, or `_UNKNOWN`."""
    if value < 0:
        return (rules.values or {}).get(value, VOID)
    if encoding == "binary":
        return {0: 0, 1: 1, 255: 1}.get(value, _UNKNOWN)
    if rules.values is not None:
        return rules.values.get(value, VOID if value == VOID else _UNKNOWN)
    return value if 0 <= value < rules.classes or value == VOID else _UNKNOWN


def _classes_of_colors(path: ImageFile, colors: list[Color], rules: MaskRules, encoding: str) -> list[int]:
    """Returns the class of each colour, or `_UNKNOWN`.

    A mask shows either class colours, or class values as greys; never some of each.
    """
    as_colors = [rules.colors.get(color, _UNKNOWN) for color in colors]
    as_greys = [_class_of_value(color[0], rules, encoding) if is_grey(color) else _UNKNOWN for color in colors]
    if encoding in ("index", "binary"):
        return as_greys
    conflict = any(
        as_color != as_grey and _UNKNOWN not in (as_color, as_grey)
        for as_color, as_grey in zip(as_colors, as_greys, strict=True)
    )
    if conflict and (rules.colors_declared or encoding == "color"):
        return as_colors
    if conflict and _UNKNOWN not in as_colors + as_greys:
        raise InputError(
            f"{path}: its greys {colors} are class values and also VOC colours; "
            "pass --mask_encoding=index or --mask_encoding=color"
        )
    return min(as_colors, as_greys, key=lambda classes: classes.count(_UNKNOWN))


def _choose_values_or_colors(
    path: ImageFile, by_value: list[int], by_color: list[int], colors: list[Color], rules: MaskRules, encoding: str
) -> list[int]:
    """Returns the classes by value, unless the colours are all known and the values are not, or the mask is binary.

    Raises InputError if the values and the colours conflict, which is the user's to settle.
    """
    if _UNKNOWN not in by_color and (_UNKNOWN in by_value or encoding == "binary"):
        return by_color
    colors_repeat = len(set(colors)) < len(colors)  # They then do not tell the values apart.
    if _UNKNOWN in by_value or colors_repeat:
        return by_value
    for value, color_class, color in zip(by_value, by_color, colors, strict=True):
        void_shown_black = value == VOID and color == _BLACK
        only_object_shown_white = value == 1 and rules.classes == 2 and color == _WHITE and color not in rules.colors
        if color_class == value or void_shown_black or only_object_shown_white:
            continue
        if color_class != _UNKNOWN or rules.colors_declared:
            meaning = "is no class's" if color_class == _UNKNOWN else f"stands for {color_class}"
            raise InputError(
                f"{path}: value {value} has the colour {color}, which {meaning} (a re-ordered palette?); "
                f"{PALETTE_ADVICE}"
            )
    return by_value
