"""Reading the values or colours that a mask file stores, before any of them is given a class."""

import struct
from typing import NamedTuple

import numpy as np
from PIL import ExifTags, Image

from kd_incremental.core.classes import Color
from kd_incremental.core.errors import InputError
from kd_incremental.data.io.images import (
    IMAGE_SUFFIXES,
    Orientation,
    opened,
    orientation_of,
    stored_as,
    turn_upright,
)
from kd_incremental.data.io.matlab import read_matlab_mask
from kd_incremental.data.io.opening import ImageFile, read_raster
from kd_incremental.data.io.tiff import Raster

MASK_SUFFIXES = (*IMAGE_SUFFIXES, ".mat")
LOSSY_FORMATS = ("JPEG", "MPO")  # MPO is Pillow's name for a camera's JPEG with a preview.
NO_DATA = -(2**31)
"""The value given to pixels that a file itself declares to be unknown."""
_WHITE_IS_ZERO = 0  # Of a TIFF's photometric interpretations.
_JPEG_BLOCK = 8
_WEBP_HEADER_SIZE = 12
_WEBP_CHUNK_HEADER_SIZE = 8


class Stored(NamedTuple):
    """A mask file's distinct values and colours, and which of them each pixel has. A palette file has both lists."""

    codes: np.ndarray
    """int [height, width]: each pixel's index in `values` and `colors`. It is not yet turned upright."""
    values: list[int]
    """The distinct grey values or palette indices, ascending. Empty for a colour file."""
    colors: list[Color]
    """The distinct colours of a colour file, or the palette's colour for each value. Empty for a grey file."""
    orientation: Orientation
    transparent: np.ndarray | None = None
    """bool [height, width]: the fully transparent pixels. None if none are, or all."""

    def shown_colors(self) -> list[Color]:
        """Returns the colour in which each code is shown, which for a grey file is the grey of its value."""
        return self.colors or [(value, value, value) for value in self.values]


def read_stored(path: ImageFile) -> Stored:
    """Returns what an image or a MATLAB file stores. Raises InputError if that cannot be exact class values."""
    raster = Raster(read_matlab_mask(path)[..., None]) if path.suffix.lower() == ".mat" else read_raster(path)
    return _read_picture(path) if raster is None else _stored_in(raster, path)


def is_lossy(path: ImageFile) -> bool:
    """Returns whether a mask file is a JPEG, whatever its extension."""
    if path.suffix.lower() == ".mat":
        return False
    with opened(path) as image:
        return image.format in LOSSY_FORMATS


def read_black_and_white(path: ImageFile) -> np.ndarray:
    """Returns upright bool [height, width], true where a mask of one class is white.

    In a lossless file of black and one other colour, that colour counts as white. Blurred edges are cut at mid-grey.
    Raises InputError for any other picture.
    """
    lossy = is_lossy(path)
    if lossy:
        with opened(path) as image:
            orientation = orientation_of(image)
            rgb = np.asarray(image.convert("RGB"), np.int16)
    else:
        stored = read_stored(path)
        orientation = stored.orientation
        colors = np.array(stored.shown_colors(), np.int32)
        black_and_one_other = len(colors) == 2 and not colors[0].any() and colors[1].any()
        if len(colors) == 1 or black_and_one_other:
            is_white = colors.max(axis=1) > 0
            return turn_upright(is_white[stored.codes], orientation.pending)
        rgb = colors[stored.codes]
    grey = rgb.mean(axis=2)
    if not _is_blurred_black_and_white(rgb, grey, lossy):
        why = "is JPEG-compressed, which blurs class values, and " if lossy else ""
        advice = "; export the masks as PNG" if lossy else ""
        raise InputError(f"{path}: {why}is not black and white{advice}")
    return turn_upright(grey >= 128, orientation.pending)


def _is_blurred_black_and_white(rgb: np.ndarray, grey: np.ndarray, lossy: bool) -> bool:
    """Returns whether `rgb` [height, width, 3], whose mean is `grey`, is black and white except along edges."""
    is_dim = grey.max() < 128 and np.ptp(grey) > 0  # Small class values, such as 0, 1 and 2.
    exceeds_8_bits = grey.max() > 255
    mid_grey = (grey > 64) & (grey < 192)
    colored = np.ptp(rgb, axis=2) > 48
    often_unclear = (mid_grey | colored).mean() > 0.1
    # Blurring leaves greys only near edges. A flat area of grey is a class of its own.
    flat_greys = _greys_of_flat_blocks(grey)
    tolerance = 3 if lossy else 0
    has_flat_grey = ((flat_greys > tolerance) & (flat_greys < 255 - tolerance)).any()
    return not (is_dim or exceeds_8_bits or often_unclear or has_flat_grey)


def _greys_of_flat_blocks(grey: np.ndarray) -> np.ndarray:
    """Returns the grey of each block of 8x8 pixels that has only one."""
    rows = grey.shape[0] // _JPEG_BLOCK
    columns = grey.shape[1] // _JPEG_BLOCK
    if not rows or not columns:
        return np.zeros(0)
    blocks = grey[: rows * _JPEG_BLOCK, : columns * _JPEG_BLOCK].reshape(rows, _JPEG_BLOCK, columns, _JPEG_BLOCK)
    is_flat = np.ptp(blocks, axis=(1, 3)) == 0
    first_pixels = blocks[:, 0, :, 0]
    return first_pixels[is_flat]


def _read_picture(path: ImageFile) -> Stored:
    """Returns what a mask that Pillow reads stores."""
    with opened(path) as image:
        _check_exact(path, image)
        orientation = orientation_of(image)
        if image.mode in ("RGB", "RGBA", "CMYK"):
            codes, colors = _distinct_colors(np.asarray(image.convert("RGB"), np.int32))
            return Stored(codes, [], colors, orientation, _transparent(image))
        pixels = np.asarray(image.getchannel(0) if image.mode in ("LA", "PA") else image)
        if pixels.ndim != 2 or (pixels.dtype.kind == "f" and not np.all(pixels % 1 == 0)):
            raise InputError(f"{path}: its pixels (mode {image.mode}) are not whole class values")
        if image.mode == "1":
            pixels = pixels != 0
        if _is_only_shown_inverted(image):
            pixels = ~pixels
        codes, values = _distinct(pixels)
        return Stored(codes, values, _palette_colors(image, values), orientation, _transparent(image))


def _is_only_shown_inverted(image: Image.Image) -> bool:
    """Returns whether Pillow has inverted a TIFF's values, although they are the labels as they are stored.

    ImageJ's binary masks and tifffile's bool arrays are tagged "white is zero", and their 0 is still the background.
    Picture editors use that tag to say what is white, and their files are read as they look.
    """
    if image.format != "TIFF" or image.mode not in ("1", "L"):
        return False
    tags = image.getexif()
    by_imagej = str(tags.get(ExifTags.Base.ImageDescription)).startswith("ImageJ=")
    by_tifffile = str(tags.get(ExifTags.Base.Software)).startswith("tifffile")
    return tags.get(ExifTags.Base.PhotometricInterpretation) == _WHITE_IS_ZERO and (by_imagej or by_tifffile)


def _palette_colors(image: Image.Image, values: list[int]) -> list[Color]:
    """Returns the colour of each value of a palette or 1-bit image, and an empty list for a grey image."""
    if image.mode == "1":
        palette = [0, 0, 0, 255, 255, 255]
    elif image.mode.startswith("P"):
        palette = (image.getpalette() or []) + [0, 0, 0] * 256  # An index beyond a short palette is black.
    else:
        return []
    return [(palette[3 * value], palette[3 * value + 1], palette[3 * value + 2]) for value in values]


def _check_exact(path: ImageFile, image: Image.Image) -> None:
    """Raises InputError for a file whose values would not come back as they were written."""
    if image.format in LOSSY_FORMATS or "jpeg" in str(image.info.get("compression")):
        raise InputError(f"{path}: is JPEG-compressed, which blurs class values; export the masks as PNG")
    if image.format == "WEBP" and not _is_lossless_webp(path.read_bytes()):
        raise InputError(f"{path}: is a lossy WebP, which blurs class values; export the masks as PNG")
    if image.mode.startswith("RGB") and ";16" in stored_as(image):  # Pillow would drop the low byte.
        raise InputError(f"{path}: has several 16-bit channels; save it as grey, or with 8 bits a channel")
    if image.mode == "L" and any(f"L;{bits}" in stored_as(image) for bits in (2, 4)):  # Pillow stretches them.
        raise InputError(f"{path}: has 2- or 4-bit greys, whose 1 may mean 1, 17 or 85; save it with 8 bits")


def _is_lossless_webp(raw: bytes) -> bool:
    """Returns whether a WebP file has a VP8L chunk, which holds losslessly coded pixels."""
    offset = _WEBP_HEADER_SIZE
    while offset + _WEBP_CHUNK_HEADER_SIZE <= len(raw):
        name, size = struct.unpack_from("<4sI", raw, offset)
        if name == b"VP8L":
            return True
        padding = size % 2
        offset += _WEBP_CHUNK_HEADER_SIZE + size + padding
    return False


def _transparent(image: Image.Image) -> np.ndarray | None:
    """Returns the pixels that an alpha channel hides, or None if it hides none, or all.

    A palette entry or a colour that is marked as transparent still names a class, and so does not count.
    """
    if "A" not in image.getbands():
        return None
    hidden = np.asarray(image.getchannel("A")) == 0
    return hidden if hidden.any() and not hidden.all() else None


def _distinct(pixels: np.ndarray) -> tuple[np.ndarray, list[int]]:
    """Returns each pixel's index in the sorted list of distinct values, and that list."""
    flat = pixels.ravel()
    # Masks come in long runs, so only the first pixel of each run needs sorting.
    starts_run = np.concatenate([[True], flat[1:] != flat[:-1]])
    values = np.unique(flat[starts_run])
    return np.searchsorted(values, pixels), [int(value) for value in values]


def _distinct_colors(rgb: np.ndarray) -> tuple[np.ndarray, list[Color]]:
    """Returns each pixel's index in the sorted list of distinct colours, and that list. `rgb` is int32."""
    packed = (rgb[..., 0] << 16) | (rgb[..., 1] << 8) | rgb[..., 2]
    codes, packed_colors = _distinct(packed)
    return codes, [unpack_color(value) for value in packed_colors]


def unpack_color(value: int) -> Color:
    """Returns the red, green and blue of 0xRRGGBB."""
    return value >> 16, (value >> 8) & 255, value & 255


def _stored_in(raster: Raster, path: ImageFile) -> Stored:
    """Returns the values of a mask that Pillow does not read."""
    values = raster.values
    if not (values == values[..., :1]).all() and values.shape[2] > 1:
        raise InputError(
            f"{path}: has {values.shape[2]} {8 * values.itemsize}-bit channels; save it as grey, or as RGB with 8 "
            "bits. If they are a stack's slices, mark them so in the mask and in its image (ImageJ: Image > Properties)"
        )
    values = values[..., 0].astype(np.float64)
    is_unknown = np.isnan(values)
    if raster.no_data not in (None, 0, 255):  # Mapping programs declare 0 so that the background is transparent.
        with np.errstate(over="ignore"):
            is_unknown |= values.astype(np.float32) == np.float32(raster.no_data)
    values[is_unknown] = NO_DATA
    if not np.all(values % 1 == 0):
        raise InputError(f"{path}: its pixels are not whole class values")
    codes, distinct = _distinct(values)
    return Stored(codes, distinct, [], Orientation(raster.orientation, raster.orientation))
