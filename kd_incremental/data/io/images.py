"""Opening images as upright RGB, and listing the ones in a folder."""

import io
import os
import struct
import unicodedata
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import ExifTags, Image

from kd_incremental.core.errors import InputError, few
from kd_incremental.core.imaging import HIGH_BYTE, Imaging, choose_window, window_text
from kd_incremental.data.io.opening import MAX_PIXELS as MAX_PIXELS
from kd_incremental.data.io.opening import Embedded as Embedded
from kd_incremental.data.io.opening import ImageFile, read_raster
from kd_incremental.data.io.opening import opened as opened

_JPEG_SUFFIXES = (".jpg", ".jpeg", ".jfif")
_HEIC_SUFFIXES = (".heic", ".heif")
IMAGE_SUFFIXES = (*_JPEG_SUFFIXES, ".png", ".bmp", ".tif", ".tiff", ".webp", ".gif", ".ppm", ".pgm", *_HEIC_SUFFIXES)
LOST_BANDS = "more bands than three. Only the first three are used, so what the others show is lost: --bands chooses"
MISFIT = "values that the intensity window does not suit, so that they are nearly flat. --intensity=LOW,HIGH sets it"
UPRIGHT = 1
"""The EXIF orientation of an image that is stored as it is shown."""
_SYSTEM_FILES = ("thumbs.db", "desktop.ini", "__macosx")
_AS_IT_IS = Imaging()
_DARKEST_HIGH_BYTE = 4096


class Picture(NamedTuple):
    """A decoded image, with what its file said about it."""

    pixels: np.ndarray
    """Upright uint8 RGB [height, width, 3]."""
    orientation: int
    """The file's EXIF orientation, 1 to 8, which `pixels` have had applied."""
    plain: bool
    """Whether the file is an upright RGB JPEG, so that its bytes can be cached as they are."""
    losses: tuple[str, ...] = ()
    """LOST_BANDS and MISFIT, where they hold: what the file has and `pixels` lack."""


class Bands(NamedTuple):
    """An image before it becomes 8-bit RGB."""

    values: np.ndarray
    """Upright [height, width, bands], in the file's own type. What was not measured is NaN."""
    orientation: int = UPRIGHT
    plain: bool = False


def files_by_stem(folder: Path, suffixes: tuple[str, ...] = IMAGE_SUFFIXES) -> dict[str, list[Path]]:
    """Returns the `entries` of a folder that have one of `suffixes`, grouped by stem."""
    by_stem: dict[str, list[Path]] = {}
    for path in entries(folder):
        if path.suffix.lower() in suffixes:
            by_stem.setdefault(unicodedata.normalize("NFC", path.stem), []).append(path)
    return by_stem


def skipped_in(folder: Path, suffixes: tuple[str, ...] = IMAGE_SUFFIXES) -> list[str]:
    """Returns a list with one warning about the folder's `entries` that have none of `suffixes`, or an empty list."""
    skipped = [path for path in entries(folder) if path.suffix.lower() not in suffixes]
    shown = few(f"{path.name}/" if path.is_dir() else path.name for path in skipped)
    return [f"{folder}: skipping {shown}. Only {', '.join(suffixes)} files directly in it are read."] if shown else []


def entries(folder: Path) -> list[Path]:
    """Returns a folder's files and subfolders, sorted, without hidden ones and those that operating systems leave.

    A phone may export a photo as both HEIC and JPEG, and then the JPEG stands for it. A path that is not a folder has
    no entries.
    """
    paths = sorted(folder.iterdir()) if folder.is_dir() else []
    jpegs = {path.stem for path in paths if path.suffix.lower() in _JPEG_SUFFIXES}
    paths = [path for path in paths if not (path.suffix.lower() in _HEIC_SUFFIXES and path.stem in jpegs)]
    return [path for path in paths if not path.name.startswith(".") and path.name.lower() not in _SYSTEM_FILES]


def stored_as(image: Image.Image) -> str:
    """Returns text with Pillow's raw mode for the file's pixels, such as `RGB;16B`. Call it before decoding."""
    return str(getattr(image, "tile", ""))


class Orientation(NamedTuple):
    """EXIF orientations, 1 to 8, where 1 is upright."""

    tagged: int
    """What the file says."""
    pending: int
    """What the decoded pixels still need. Pillow turns a TIFF as it decodes, and other formats not."""


def orientation_of(image: Image.Image) -> Orientation:
    """Decodes the image, and returns its EXIF orientation."""
    before_decoding = _orientation_tag(image) if image.format == "TIFF" else None
    image.load()
    after_decoding = _orientation_tag(image)
    return Orientation(tagged=before_decoding or after_decoding, pending=after_decoding)


def _orientation_tag(image: Image.Image) -> int:
    """Returns the EXIF orientation that the image has now, or `UPRIGHT` if it has no valid one."""
    try:
        value = image.getexif().get(ExifTags.Base.Orientation, UPRIGHT)
    except (SyntaxError, ValueError, struct.error):  # Viewers show an image with a broken EXIF block unturned.
        return UPRIGHT
    return value if value in range(1, 9) else UPRIGHT


def swaps_sides(orientation: int) -> bool:
    """Returns whether an EXIF orientation exchanges the height and the width."""
    return orientation >= 5


def turn_upright(pixels: np.ndarray, orientation: int) -> np.ndarray:
    """Returns `pixels` [height, width, ...], rotated and mirrored as a viewer does for this EXIF orientation."""
    if swaps_sides(orientation):
        pixels = pixels.swapaxes(0, 1)
    if orientation in (2, 3, 6, 7):
        pixels = pixels[:, ::-1]
    if orientation in (3, 4, 7, 8):
        pixels = pixels[::-1]
    return np.ascontiguousarray(pixels)


def read_image(path: ImageFile, imaging: Imaging = _AS_IT_IS) -> Picture:
    """Returns the image in a file, decoded to upright RGB. Raises InputError if it is unreadable or unsuitable."""
    return picture_of(read_bands(path), imaging, path)


def read_bands(path: ImageFile) -> Bands:
    """Returns all that an image file holds, at its own depth."""
    raster = read_raster(path)
    if raster is None:
        with opened(path) as image:
            return _bands_of_pillow(image)
    values = raster.values
    if raster.no_data is not None and values.dtype != np.uint8:
        with np.errstate(over="ignore"):
            is_missing = values.astype(np.float32) == np.float32(raster.no_data)
        if is_missing.any() and not (values.dtype == np.uint16 and raster.no_data == 0):  # 0 is black in any window.
            values = np.where(is_missing, np.nan, values.astype(np.float32))
    return Bands(turn_upright(values, raster.orientation), raster.orientation)


def bands_of(image: object) -> Bands:
    """Returns what a program gave as an image: a path, a PIL image, or an array [height, width] or with bands last."""
    if isinstance(image, str | os.PathLike):
        path = Path(image).expanduser()
        if not path.is_file():
            raise InputError(f"There is no image at {image}.")
        return read_bands(path)
    if isinstance(image, Image.Image):
        return _bands_of_pillow(image)
    array = np.asarray(image)
    values = array[..., None] if array.ndim == 2 else array
    is_sound = array.dtype.kind in "uif" and array.size and values.ndim == 3
    if not is_sound or values.shape[2] > max(min(values.shape[:2]), 4):
        raise InputError(
            "An image is a path, a PIL image, or an array such as uint8 [height, width, 3]; received "
            f"{array.dtype} {array.shape}."
        )
    return Bands(values)


def pixels_of(image: object, imaging: Imaging = _AS_IT_IS) -> np.ndarray:
    """Returns upright uint8 RGB [height, width, 3] for anything that `bands_of` takes."""
    return picture_of(bands_of(image), imaging, image if isinstance(image, str | os.PathLike) else "The image").pixels


def picture_of(bands: Bands, imaging: Imaging, name: object) -> Picture:
    """Returns an image as a model sees it. `name` is what messages call it."""
    values = imaging.chosen_bands(bands.values, name)
    if (imaging.intensity or HIGH_BYTE) == HIGH_BYTE and (problem := needs_a_window(values)):
        window = choose_window([values]) or HIGH_BYTE
        raise InputError(f"{name}: {problem}; give a window, such as --intensity={window_text(window)}")
    losses = [LOST_BANDS] if imaging.bands is None and bands.values.shape[2] > 3 else []
    if imaging.misfits(values):
        losses.append(MISFIT)
    return Picture(imaging.rgb(values), bands.orientation, bands.plain and imaging.bands is None, tuple(losses))


def needs_a_window(values: np.ndarray) -> str | None:
    """Returns why the high byte cannot stand for these values, or None if it can."""
    if values.dtype == np.uint8:
        return None
    if values.dtype != np.uint16:
        kind = "floating-point" if values.dtype.kind == "f" else values.dtype.name
        return f"has {kind} pixels, whose range is not known"
    if 0 < values.max() < _DARKEST_HIGH_BYTE:
        return "has 16 bits but no value above 4095, so it would be black or nearly so"
    return None


def _bands_of_pillow(image: Image.Image) -> Bands:
    """Returns an open image's values: as they are if they have more than 8 bits, and otherwise as RGB."""
    orientation = orientation_of(image)
    if image.mode.startswith("I") or image.mode == "F":
        values = np.asarray(image)[..., None]
        values = values.astype(values.dtype.newbyteorder("="))
    else:
        values = np.asarray(image.convert("RGB"))
    plain = (image.format, image.mode, orientation.tagged) == ("JPEG", "RGB", UPRIGHT)
    return Bands(turn_upright(values, orientation.pending), orientation.tagged, plain)


def encode_png(pixels: np.ndarray) -> bytes:
    buffer = io.BytesIO()
    Image.fromarray(pixels).save(buffer, "PNG", compress_level=1)
    return buffer.getvalue()
