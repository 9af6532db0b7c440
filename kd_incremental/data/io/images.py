"""Opening images, and listing the ones in a folder."""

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
_CLUTTER = ("thumbs.db", "desktop.ini", "__macosx")


class Embedded(NamedTuple):
    """An image inside another file. It stands in for a Path."""

    place: str
    content: bytes

    def __str__(self) -> str:
        return self.place

    def open(self, mode: str) -> BinaryIO:
        return io.BytesIO(self.content)

    def read_bytes(self) -> bytes:
        return self.content


class Picture(NamedTuple):
    pixels: np.ndarray
    """Upright uint8 RGB [height, width, 3]."""
    orientation: int
    plain: bool
    """Whether the file is just those pixels, as a JPEG."""
    lost_bands: bool
    """Whether it has bands of data, such as infrared, beyond those."""


def files_by_stem(folder: Path, suffixes: tuple[str, ...] = IMAGE_SUFFIXES) -> dict[str, list[Path]]:
    """A folder's files by stem, without the ones that operating systems leave behind."""
    found: dict[str, list[Path]] = {}
    for path in entries(folder):
        if path.suffix.lower() in suffixes:
            found.setdefault(unicodedata.normalize("NFC", path.stem), []).append(path)
    return found


def skipped_in(folder: Path, suffixes: tuple[str, ...] = IMAGE_SUFFIXES) -> list[str]:
    """A warning about what `files_by_stem` leaves out, if that may be a surprise."""
    skipped = [path for path in entries(folder) if path.suffix.lower() not in suffixes]
    shown = few(f"{path.name}/" if path.is_dir() else path.name for path in skipped)
    return [f"{folder}: skipping {shown}. Only {', '.join(suffixes)} files directly in it are read."] if shown else []


def entries(folder: Path) -> list[Path]:
    paths = sorted(folder.iterdir()) if folder.is_dir() else ()
    return [path for path in paths if not path.name.startswith(".") and path.name.lower() not in _CLUTTER]


@contextlib.contextmanager
def opened(path: Path | Embedded) -> Iterator[Image.Image]:
    """The image, not yet decoded. Whatever goes wrong in decoding becomes an InputError."""
    too_large = f"{path}: is larger than the limit of {MAX_PIXELS // 10**6} megapixels; scale it down"
    try:
        # Our limit replaces Pillow's warning about size. catch_warnings is not safe on threads.
        warnings.filterwarnings("ignore", module=r"PIL\.")
        # Given a path, Pillow maps an uncompressed TIFF into memory, and scrambles a rotated one.
        with path.open("rb") as file, Image.open(file, formats=_FORMATS) as image:
            if image.width * image.height > MAX_PIXELS:
                raise InputError(too_large)
            if image.format == "TIFF" and not _seek_only_page(image):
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


def _seek_only_page(tiff: Image.Image) -> bool:
    """Whether the first page is the only one, thumbnails aside. Leaves the image on that page."""
    kinds = [page.getexif().get(ExifTags.Base.NewSubfileType, 0) for page in ImageSequence.Iterator(tiff)]
    tiff.seek(0)
    return all(kind & 1 for kind in kinds[1:])


def _bmp_with_palette(file: BinaryIO, bmp: Image.Image) -> Image.Image:
    """Reopens a BMP with its palette. Pillow drops one of plain greys, and then reads the pixels at the wrong depth."""
    file.seek(0)
    head = file.read(30)
    header = int.from_bytes(head[14:18], "little")
    depth = head[24 if header == 12 else 28]
    if depth == {"1": 1, "L": 8}.get(bmp.mode, depth):
        return bmp
    raw = bytearray(head + file.read())
    raw[14 + header] = 1  # A trace of blue in the first colour, which is black, makes it keep the palette.
    image = Image.open(io.BytesIO(raw), formats=["BMP"])
    image.putpalette([0, 0, 0, *(image.getpalette() or [])[3:]])
    return image


def stored_as(image: Image.Image) -> str:
    """Pillow's description of the pixels in the file, such as `RGB;16B`. Decoding loses it."""
    return str(getattr(image, "tile", ""))


class Orientation(NamedTuple):
    """EXIF orientations, 1 to 8, where 1 is upright."""

    tagged: int
    pending: int
    """What the decoded pixels still need. Pillow turns a TIFF as it decodes, and other formats not."""


def orientation_of(image: Image.Image) -> Orientation:
    """The EXIF orientation. Finding it decodes the image."""
    before = _orientation_tag(image) if image.format == "TIFF" else None
    image.load()
    pending = _orientation_tag(image)
    return Orientation(before or pending, pending)


def _orientation_tag(image: Image.Image) -> int:
    try:
        value = image.getexif().get(ExifTags.Base.Orientation, 1)
    except (SyntaxError, ValueError, struct.error):  # Viewers show an image with a broken EXIF block unturned.
        return 1
    return value if value in range(1, 9) else 1


def turn_upright(pixels: np.ndarray, orientation: int) -> np.ndarray:
    if orientation >= 5:
        pixels = pixels.swapaxes(0, 1)
    if orientation in (2, 3, 6, 7):
        pixels = pixels[:, ::-1]
    if orientation in (3, 4, 7, 8):
        pixels = pixels[::-1]
    return np.ascontiguousarray(pixels)


def _has_data_bands(image: Image.Image) -> bool:
    """Whether a TIFF has bands beyond its colours and alpha."""
    tags = getattr(image, "tag_v2", {})
    colors = {2: 3, 5: 4, 6: 3, 8: 3}.get(tags.get(ExifTags.Base.PhotometricInterpretation, 1), 1)
    alphas = sum(kind in (1, 2) for kind in tags.get(ExifTags.Base.ExtraSamples, ()))
    return tags.get(ExifTags.Base.SamplesPerPixel, 1) > colors + alphas


def read_image(path: Path | Embedded) -> Picture:
    with opened(path) as image:
        return _picture(image, path)


def pixels_of(image: object) -> np.ndarray:
    """Upright uint8 RGB from what a program may have: a path, a PIL image, or an array of grey, RGB or RGBA."""
    if isinstance(image, str | os.PathLike):
        if not Path(image).expanduser().is_file():
            raise InputError(f"There is no image at {image}.")
        return read_image(Path(image).expanduser()).pixels
    if isinstance(image, Image.Image):
        return _picture(image, "The image").pixels
    pixels = np.asarray(image)
    layered = pixels[..., None] if pixels.ndim == 2 else pixels
    if pixels.dtype != np.uint8 or layered.ndim != 3 or layered.shape[2] not in (1, 3, 4) or not pixels.size:
        raise InputError(
            f"An image is a path, a PIL image, or uint8 [height, width, 3]; received {pixels.dtype} {pixels.shape}."
        )
    return np.ascontiguousarray(layered[..., :3] if layered.shape[2] > 1 else layered.repeat(3, axis=2))


def _picture(image: Image.Image, path: object) -> Picture:
    lost_bands = _has_data_bands(image)
    deep_color = image.format != "BMP" and ";16" in stored_as(image)  # A BMP's 16 bits are for all channels.
    orientation = orientation_of(image)
    if image.mode.startswith("I") or image.mode == "F":
        values = np.asarray(image)
        if not image.mode.startswith("I;16"):
            raise InputError(f"{path}: has floating-point or 32-bit pixels of unknown range; save 8 or 16 bits")
        pixels = np.repeat((values >> 8).astype(np.uint8)[..., None], 3, axis=-1)
        too_dark = 0 < values.max() < 4096
    else:
        pixels = np.asarray(image.convert("RGB"))
        too_dark = deep_color and pixels.max() < 16
    if too_dark:
        raise InputError(
            f"{path}: has 16 bits but no value above 4095, so it would be black or nearly so; "
            "if it holds 8-, 10- or 12-bit data, scale that to the full range or save it with 8 bits"
        )
    plain = (image.format, image.mode, orientation.tagged) == ("JPEG", "RGB", 1)
    return Picture(turn_upright(pixels, orientation.pending), orientation.tagged, plain, lost_bands)


def encode_png(pixels: np.ndarray) -> bytes:
    buffer = io.BytesIO()
    Image.fromarray(pixels).save(buffer, "PNG", compress_level=1)
    return buffer.getvalue()
