"""Opening images as upright RGB, and listing the ones in a folder."""

import contextlib
import io
import os
import struct
import unicodedata
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
from PIL import ExifTags, Image, ImageSequence

from kd_incremental.core.errors import InputError, few

MAX_PIXELS = 120_000_000
IMAGE_SUFFIXES = (".jpg", ".jpeg", ".jfif", ".png", ".bmp", ".tif", ".tiff", ".webp", ".gif", ".ppm", ".pgm")
# Pillow's other formats include some that start outside programs.
_FORMATS = ("JPEG", "PNG", "BMP", "TIFF", "WEBP", "GIF", "PPM")
LOST_BANDS = "more bands than red, green and blue. Only those three are used, so what the others show is lost"
UPRIGHT = 1
"""The EXIF orientation of an image that is stored as it is shown."""
_SYSTEM_FILES = ("thumbs.db", "desktop.ini", "__macosx")

# The colour channels of a TIFF, by its PhotometricInterpretation: RGB, CMYK, YCbCr and CIELAB. Others have one.
_TIFF_COLOR_CHANNELS = {2: 3, 5: 4, 6: 3, 8: 3}
_TIFF_ALPHA_KINDS = (1, 2)  # The values of ExtraSamples for premultiplied and for plain alpha.
_TIFF_THUMBNAIL_BIT = 1  # In NewSubfileType.
_BMP_FILE_HEADER_SIZE = 14
_BMP_OS2_HEADER_SIZE = 12


class Embedded(NamedTuple):
    """The bytes of an image that is stored inside another file. The readers of images take it in place of a Path."""

    place: str
    """What messages call the image."""
    content: bytes

    def __str__(self) -> str:
        return self.place

    def open(self, mode: str) -> BinaryIO:
        return io.BytesIO(self.content)

    def read_bytes(self) -> bytes:
        return self.content


class Picture(NamedTuple):
    """A decoded image, with what its file said about it."""

    pixels: np.ndarray
    """Upright uint8 RGB [height, width, 3]."""
    orientation: int
    """The file's EXIF orientation, 1 to 8, which `pixels` have had applied."""
    plain: bool
    """Whether the file is an upright RGB JPEG, so that its bytes can be cached as they are."""
    lost_bands: bool
    """Whether the file has further bands of data, such as infrared, which `pixels` lack."""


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

    A path that is not a folder has none.
    """
    paths = sorted(folder.iterdir()) if folder.is_dir() else ()
    return [path for path in paths if not path.name.startswith(".") and path.name.lower() not in _SYSTEM_FILES]


@contextlib.contextmanager
def opened(path: Path | Embedded) -> Iterator[Image.Image]:
    """Yields the image, not yet decoded. An error in opening it, or inside the block, becomes an InputError.

    An image that is too large, or that has several pages or frames, is refused.
    """
    too_large = f"{path}: is larger than the limit of {MAX_PIXELS // 10**6} megapixels; scale it down"
    try:
        # Our limit replaces Pillow's warning about size. catch_warnings is not safe on threads.
        warnings.filterwarnings("ignore", module=r"PIL\.")
        # Given a path, Pillow maps an uncompressed TIFF into memory, and scrambles a rotated one.
        with path.open("rb") as file, Image.open(file, formats=_FORMATS) as image:
            if image.width * image.height > MAX_PIXELS:
                raise InputError(too_large)
            if image.format == "TIFF" and not _has_one_page(image):
                raise InputError(f"{path}: has several pages; save each as its own file")
            if image.format == "GIF" and getattr(image, "is_animated", False):
                raise InputError(f"{path}: has several frames; save each as its own file")
            yield _bmp_with_palette(file, image) if image.format == "BMP" else image
    except (InputError, MemoryError):
        raise
    except Image.DecompressionBombError as error:
        raise InputError(too_large) from error
    except Image.UnidentifiedImageError as error:
        raise InputError(f"{path}: is not a readable JPEG, PNG, BMP, TIFF, WebP, GIF or PPM file") from error
    except Exception as error:  # Pillow's decoders raise errors of many types on a damaged file.
        raise InputError(f"{path}: is not a readable JPEG, PNG, BMP, TIFF, WebP, GIF or PPM file ({error})") from error


def _has_one_page(tiff: Image.Image) -> bool:
    """Returns whether the first page is the only one, thumbnails aside. Leaves the image on that page."""
    page_kinds = [page.getexif().get(ExifTags.Base.NewSubfileType, 0) for page in ImageSequence.Iterator(tiff)]
    tiff.seek(0)
    return all(kind & _TIFF_THUMBNAIL_BIT for kind in page_kinds[1:])


def _bmp_with_palette(file: BinaryIO, bmp: Image.Image) -> Image.Image:
    """Returns `bmp`, reopened with its palette if Pillow would otherwise misread it.

    Pillow drops a palette of plain greys, and then reads the pixels at the bit depth of its own mode.
    """
    file.seek(0)
    head = file.read(30)
    info_header_size = int.from_bytes(head[_BMP_FILE_HEADER_SIZE : _BMP_FILE_HEADER_SIZE + 4], "little")
    depth_offset = 24 if info_header_size == _BMP_OS2_HEADER_SIZE else 28
    stored_depth = head[depth_offset]
    assumed_depth = {"1": 1, "L": 8}.get(bmp.mode, stored_depth)
    if assumed_depth == stored_depth:
        return bmp
    raw = bytearray(head + file.read())
    palette_offset = _BMP_FILE_HEADER_SIZE + info_header_size
    raw[palette_offset] = 1  # A trace of blue in the first colour, which is black, makes Pillow keep the palette.
    image = Image.open(io.BytesIO(raw), formats=["BMP"])
    palette = image.getpalette() or []
    image.putpalette([0, 0, 0, *palette[3:]])
    return image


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


def _has_data_bands(image: Image.Image) -> bool:
    """Returns whether the image is a TIFF with bands beyond its colours and alpha."""
    tags = getattr(image, "tag_v2", {})
    color_channels = _TIFF_COLOR_CHANNELS.get(tags.get(ExifTags.Base.PhotometricInterpretation, 1), 1)
    alpha_channels = sum(kind in _TIFF_ALPHA_KINDS for kind in tags.get(ExifTags.Base.ExtraSamples, ()))
    return tags.get(ExifTags.Base.SamplesPerPixel, 1) > color_channels + alpha_channels


def read_image(path: Path | Embedded) -> Picture:
    """Returns the image in a file, decoded to upright RGB. Raises InputError if it is unreadable or unsuitable."""
    with opened(path) as image:
        return _decode_picture(image, path)


def pixels_of(image: object) -> np.ndarray:
    """Returns upright uint8 RGB [height, width, 3] from a path, a PIL image, or a uint8 array of grey, RGB or RGBA."""
    if isinstance(image, str | os.PathLike):
        path = Path(image).expanduser()
        if not path.is_file():
            raise InputError(f"There is no image at {image}.")
        return read_image(path).pixels
    if isinstance(image, Image.Image):
        return _decode_picture(image, "The image").pixels
    array = np.asarray(image)
    pixels = array[..., None] if array.ndim == 2 else array
    if array.dtype != np.uint8 or pixels.ndim != 3 or pixels.shape[2] not in (1, 3, 4) or not array.size:
        raise InputError(
            f"An image is a path, a PIL image, or uint8 [height, width, 3]; received {array.dtype} {array.shape}."
        )
    is_grey = pixels.shape[2] == 1
    return np.ascontiguousarray(pixels.repeat(3, axis=2) if is_grey else pixels[..., :3])


def _decode_picture(image: Image.Image, path: object) -> Picture:
    """Decodes an open image to upright 8-bit RGB. `path` names it in messages."""
    lost_bands = _has_data_bands(image)
    has_16_bit_channels = image.format != "BMP" and ";16" in stored_as(image)  # A BMP's 16 bits are for a whole pixel.
    orientation = orientation_of(image)
    if image.mode.startswith("I") or image.mode == "F":
        values = np.asarray(image)
        if not image.mode.startswith("I;16"):
            raise InputError(f"{path}: has floating-point or 32-bit pixels of unknown range; save 8 or 16 bits")
        pixels = np.repeat((values >> 8).astype(np.uint8)[..., None], 3, axis=-1)
        too_dark = 0 < values.max() < 4096
    else:
        pixels = np.asarray(image.convert("RGB"))
        too_dark = has_16_bit_channels and pixels.max() < 4096 >> 8  # Pillow keeps the high byte.
    if too_dark:
        raise InputError(
            f"{path}: has 16 bits but no value above 4095, so it would be black or nearly so; "
            "if it holds 8-, 10- or 12-bit data, scale that to the full range or save it with 8 bits"
        )
    plain = (image.format, image.mode, orientation.tagged) == ("JPEG", "RGB", UPRIGHT)
    return Picture(turn_upright(pixels, orientation.pending), orientation.tagged, plain, lost_bands)


def encode_png(pixels: np.ndarray) -> bytes:
    buffer = io.BytesIO()
    Image.fromarray(pixels).save(buffer, "PNG", compress_level=1)
    return buffer.getvalue()
