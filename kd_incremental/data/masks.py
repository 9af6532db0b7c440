"""From a mask file to class values. docs/files.md states the rules."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kd_incremental.classes import VOID, Color
from kd_incremental.data.images import IMAGE_SUFFIXES, Orientation, opened, orientation_of, turn_upright
from kd_incremental.errors import InputError

MASK_SUFFIXES = (*IMAGE_SUFFIXES, ".mat")
PALETTE_ADVICE = "pass --mask_encoding=index to trust the values, or --mask_encoding=color to trust the colours"
_UNKNOWN = -1
_BLACK, _WHITE = (0, 0, 0), (255, 255, 255)


@dataclass(frozen=True)
class MaskRules:
    classes: int
    colors: Mapping[Color, int] = field(default_factory=dict)
    colors_declared: bool = False
    """The data set names its colours, so they win over reading a grey as a class value."""


class Mask(NamedTuple):
    values: np.ndarray
    """uint8 [height, width], upright, with 255 for void."""
    orientation: int
    """The file's EXIF orientation."""
    palette: Mapping[Color, int]
    """The class behind each colour of a palette file."""


def read_mask(path: Path, rules: MaskRules, encoding: str = "auto") -> Mask:
    codes, values, palette, orientation = _read_mat(path) if path.suffix.lower() == ".mat" else _read_file(path)
    colors = palette or [(value, value, value) for value in values]
    reading = by_value = [_class_of_value(value, rules, encoding) for value in values]
    if not values or encoding == "color":
        reading = _read_colors(path, colors, rules, encoding)
    elif encoding != "index":
        # A grey file is a picture too, if the data set has declared each of its greys as a colour.
        pictured = encoding == "auto" and rules.colors_declared and all(color in rules.colors for color in colors)
        if palette or pictured:
            reading = _choose(path, by_value, _read_colors(path, colors, rules, encoding), colors, rules, encoding)
    if _UNKNOWN in reading:
        counts = np.bincount(codes.ravel())
        shown = [f"value {v}" for v in values] if reading is by_value else [f"colour {c}" for c in colors]
        unknown = [f"{shown[i]} in {counts[i]} pixels" for i, value in enumerate(reading) if value == _UNKNOWN]
        more = f" and {len(unknown) - 5} more (was it resized smoothly?)" if len(unknown) > 5 else ""
        raise InputError(
            f"{path}: unknown {', '.join(unknown[:5])}{more}; the classes are 0 to {rules.classes - 1} or "
            "their colours, and 255 is void"
        )
    pixels = turn_upright(np.array(reading, np.uint8)[codes], orientation.pending)
    telling = bool(values) and len(set(palette)) == len(values)
    return Mask(pixels, orientation.tagged, dict(zip(palette, reading, strict=True)) if telling else {})


def _class_of_value(value: int, rules: MaskRules, encoding: str) -> int:
    if encoding == "binary":
        return {0: 0, 1: 1, 255: 1}.get(value, _UNKNOWN)
    return value if 0 <= value < rules.classes or value == VOID else _UNKNOWN


def _read_colors(path: Path, colors: list[Color], rules: MaskRules, encoding: str) -> list[int]:
    """A file shows either class colours, or class values as greys; never some of each."""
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


def _distinct(pixels: np.ndarray) -> tuple[np.ndarray, list[int]]:
    """Each pixel's place in the list of distinct values, and that list."""
    flat = pixels.ravel()
    # Masks come in long runs, so only the first pixel of each run needs sorting.
    values = np.unique(flat[np.concatenate([[True], flat[1:] != flat[:-1]])])
    return np.searchsorted(values, pixels), [int(value) for value in values]


def _read_file(path: Path) -> tuple[np.ndarray, list[int], list[Color], Orientation]:
    """Codes for the pixels; each code's stored value and colour, where the file has them; the orientation."""
    with opened(path) as image:
        if image.format in ("JPEG", "MPO") or "jpeg" in str(image.info.get("compression")):
            raise InputError(f"{path}: is JPEG-compressed, which blurs class values; export the masks as PNG")
        if image.mode.startswith("RGB") and ";16" in str(getattr(image, "tile", "")):  # Pillow would drop the low byte.
            raise InputError(f"{path}: has several 16-bit channels; save it as grey, or with 8 bits a channel")
        orientation = orientation_of(image)
        if image.mode in ("RGB", "RGBA", "CMYK"):
            rgb = np.asarray(image.convert("RGB"), np.int32)
            codes, packed = _distinct(rgb[..., 0] << 16 | rgb[..., 1] << 8 | rgb[..., 2])
            return codes, [], [(value >> 16, value >> 8 & 255, value & 255) for value in packed], orientation
        pixels = np.asarray(image.getchannel(0) if image.mode in ("LA", "PA") else image)
        if pixels.ndim != 2 or (pixels.dtype.kind == "f" and not np.all(pixels % 1 == 0)):
            raise InputError(f"{path}: its pixels (mode {image.mode}) are not whole class values")
        codes, values = _distinct(pixels != 0 if image.mode == "1" else pixels)
        palette = [*_BLACK, *_WHITE] if image.mode == "1" else (image.getpalette() or []) + [0] * 768
        colors = [(palette[3 * v], palette[3 * v + 1], palette[3 * v + 2]) for v in values if image.mode[0] in "P1"]
        return codes, values, colors, orientation


def _read_mat(path: Path) -> tuple[np.ndarray, list[int], list[Color], Orientation]:
    import scipy.io  # Slow to import, and only SBD needs it.

    try:
        pixels = np.asarray(scipy.io.loadmat(path)["GTcls"]["Segmentation"][0, 0])
        if pixels.ndim != 2:
            raise ValueError(f"shape {pixels.shape}")
    except (
        scipy.io.matlab.MatReadError,
        zlib.error,
        OSError,
        LookupError,
        TypeError,
        ValueError,
        RuntimeError,
    ) as error:
        raise InputError(f"{path}: is not an SBD file with GTcls.Segmentation ({error!r})") from error
    return *_distinct(pixels), [], Orientation(1, 1)
