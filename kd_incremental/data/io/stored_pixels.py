"""What a mask file stores, before any of it is given a meaning."""

import struct
import zlib
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image

from kd_incremental.core.classes import Color
from kd_incremental.core.errors import InputError
from kd_incremental.data.io.images import IMAGE_SUFFIXES, Orientation, opened, orientation_of, stored_as, turn_upright

MASK_SUFFIXES = (*IMAGE_SUFFIXES, ".mat")
_DAMAGE = (zlib.error, OSError, LookupError, TypeError, ValueError, RuntimeError)


class Stored(NamedTuple):
    codes: np.ndarray
    """[height, width]: each pixel's place in the lists below."""
    values: list[int]
    """Empty for a file of colours."""
    colors: list[Color]
    """Empty for a grey file."""
    orientation: Orientation
    transparent: np.ndarray
    """How many pixels of each code are fully transparent. Empty if none are, or all."""


def read_stored(path: Path) -> Stored:
    return _read_mat(path) if path.suffix.lower() == ".mat" else _read_picture(path)


def is_lossy(path: Path) -> bool:
    if path.suffix.lower() == ".mat":
        return False
    with opened(path) as image:
        return image.format in ("JPEG", "MPO")


def read_black_and_white(path: Path) -> np.ndarray:
    """Upright bool [height, width], from a mask of one class. One with blurred edges is cut at mid-grey."""
    with opened(path) as image:
        lossy = image.format in ("JPEG", "MPO")
        orientation = orientation_of(image)
        rgb = np.asarray(image.convert("RGB"), np.int16) if lossy else None
    if rgb is None:
        stored = read_stored(path)
        shades = np.array(stored.colors or [(value,) * 3 for value in stored.values], np.int32)
        if len(shades) == 1 or (len(shades) == 2 and not shades[0].any() and shades[1].any()):
            return turn_upright((shades.max(axis=1) > 0)[stored.codes], orientation.pending)
        rgb = shades[stored.codes]
    grey = rgb.mean(axis=2)
    # Blurring leaves greys only near edges. A flat area of grey is a class of its own.
    blocks = grey[: len(grey) // 8 * 8, : grey.shape[1] // 8 * 8].reshape(len(grey) // 8, 8, grey.shape[1] // 8, 8)
    flat = blocks[:, 0, :, 0][np.ptp(blocks, axis=(1, 3)) == 0] if blocks.size else np.zeros(0)
    slack = 3 if lossy else 0
    unclear = (grey > 64) & (grey < 192) | (np.ptp(rgb, axis=2) > 48)
    is_dim = grey.max() < 128 and np.ptp(grey) > 0
    if is_dim or unclear.mean() > 0.1 or grey.max() > 255 or ((flat > slack) & (flat < 255 - slack)).any():
        why = "is JPEG-compressed, which blurs class values, and " if lossy else ""
        raise InputError(f"{path}: {why}is not black and white{'; export the masks as PNG' if lossy else ''}")
    return turn_upright(grey >= 128, orientation.pending)


def _read_picture(path: Path) -> Stored:
    with opened(path) as image:
        _check_exact(path, image)
        orientation = orientation_of(image)
        if image.mode in ("RGB", "RGBA", "CMYK"):
            rgb = np.asarray(image.convert("RGB"), np.int32)
            codes, packed = _distinct(rgb[..., 0] << 16 | rgb[..., 1] << 8 | rgb[..., 2])
            colors = [(value >> 16, value >> 8 & 255, value & 255) for value in packed]
            return Stored(codes, [], colors, orientation, _transparent(image, codes))
        pixels = np.asarray(image.getchannel(0) if image.mode in ("LA", "PA") else image)
        if pixels.ndim != 2 or (pixels.dtype.kind == "f" and not np.all(pixels % 1 == 0)):
            raise InputError(f"{path}: its pixels (mode {image.mode}) are not whole class values")
        codes, values = _distinct(pixels != 0 if image.mode == "1" else pixels)
        palette = [0] * 3 + [255] * 3 if image.mode == "1" else (image.getpalette() or []) + [0] * 768
        colors = [(palette[3 * v], palette[3 * v + 1], palette[3 * v + 2]) for v in values if image.mode[0] in "P1"]
        return Stored(codes, values, colors, orientation, _transparent(image, codes))


def _check_exact(path: Path, image: Image.Image) -> None:
    """Refuses a file whose values would not come back as they were written."""
    if image.format in ("JPEG", "MPO") or "jpeg" in str(image.info.get("compression")):
        raise InputError(f"{path}: is JPEG-compressed, which blurs class values; export the masks as PNG")
    if image.format == "WEBP" and not _is_lossless_webp(path.read_bytes()):
        raise InputError(f"{path}: is a lossy WebP, which blurs class values; export the masks as PNG")
    if image.mode.startswith("RGB") and ";16" in stored_as(image):  # Pillow would drop the low byte.
        raise InputError(f"{path}: has several 16-bit channels; save it as grey, or with 8 bits a channel")
    if image.mode == "L" and any(f"L;{bits}" in stored_as(image) for bits in (2, 4)):  # Pillow stretches them.
        raise InputError(f"{path}: has 2- or 4-bit greys, whose 1 may mean 1, 17 or 85; save it with 8 bits")


def _is_lossless_webp(raw: bytes) -> bool:
    place = 12
    while place + 8 <= len(raw):
        name, size = struct.unpack_from("<4sI", raw, place)
        if name == b"VP8L":
            return True
        place += 8 + size + size % 2
    return False


def _transparent(image: Image.Image, codes: np.ndarray) -> np.ndarray:
    """The pixels that an alpha channel hides. A palette entry or a colour marked transparent still names a class."""
    clear = np.asarray(image.getchannel("A")) == 0 if "A" in image.getbands() else np.True_
    return np.zeros(0, int) if clear.all() else np.bincount(codes[clear])


def _distinct(pixels: np.ndarray) -> tuple[np.ndarray, list[int]]:
    """Each pixel's place in the list of distinct values, and that list."""
    flat = pixels.ravel()
    # Masks come in long runs, so only the first pixel of each run needs sorting.
    values = np.unique(flat[np.concatenate([[True], flat[1:] != flat[:-1]])])
    return np.searchsorted(values, pixels), [int(value) for value in values]


def _read_mat(path: Path) -> Stored:
    import scipy.io  # Slow to import, and only SBD needs it.

    try:
        pixels = np.asarray(scipy.io.loadmat(path)["GTcls"]["Segmentation"][0, 0])
        if pixels.ndim != 2:
            raise ValueError(f"shape {pixels.shape}")
    except (scipy.io.matlab.MatReadError, *_DAMAGE) as error:
        raise InputError(f"{path}: is not an SBD file with GTcls.Segmentation ({error!r})") from error
    return Stored(*_distinct(pixels), [], Orientation(1, 1), np.zeros(0, int))
