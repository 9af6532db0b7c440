"""Opening images, and listing the ones in a folder."""

import contextlib
import io
import unicodedata
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import ExifTags, Image

from kd_incremental.errors import InputError

MAX_PIXELS = 120_000_000
IMAGE_SUFFIXES = (".jpg", ".jpeg", ".png", ".bmp", ".tif", ".tiff", ".webp")
# Pillow's other formats include some that start outside programs.
_FORMATS = ("JPEG", "PNG", "BMP", "TIFF", "WEBP")


def files_by_stem(folder: Path, suffixes: tuple[str, ...] = IMAGE_SUFFIXES) -> dict[str, list[Path]]:
    """A folder's files by stem, without the ones that operating systems leave behind."""
    found: dict[str, list[Path]] = {}
    for path in sorted(folder.iterdir()) if folder.is_dir() else ():
        if path.suffix.lower() in suffixes and not path.name.startswith("."):
            found.setdefault(unicodedata.normalize("NFC", path.stem), []).append(path)
    return found


@contextlib.contextmanager
def opened(path: Path) -> Iterator[Image.Image]:
    """The image, not yet decoded. Whatever goes wrong in decoding becomes an InputError."""
    too_large = f"{path}: is larger than the limit of {MAX_PIXELS // 10**6} megapixels; scale it down"
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Our limit replaces Pillow's warning about size.
            with Image.open(path, formats=_FORMATS) as image:
                if image.width * image.height > MAX_PIXELS:
                    raise InputError(too_large)
                if image.format == "TIFF" and getattr(image, "n_frames", 1) > 1:
                    raise InputError(f"{path}: has several pages; save each as its own file")
                yield image
    except InputError:
        raise
    except Image.DecompressionBombError as error:
        raise InputError(too_large) from error
    except (OSError, SyntaxError, ValueError, EOFError) as error:
        raise InputError(f"{path}: is not a readable JPEG, PNG, BMP, TIFF or WebP file ({error})") from error


class Orientation(NamedTuple):
    """EXIF orientations, 1 to 8, where 1 is upright."""

    tagged: int
    pending: int
    """What the decoded pixels still need. Pillow turns a TIFF as it decodes, and other formats not."""


def orientation_of(image: Image.Image) -> Orientation:
    """Also decodes the image."""
    tagged = image.getexif().get(ExifTags.Base.Orientation, 1)
    image.load()
    pending = image.getexif().get(ExifTags.Base.Orientation, 1)
    return Orientation(*(value if value in range(1, 9) else 1 for value in (tagged, pending)))


def turn_upright(pixels: np.ndarray, orientation: int) -> np.ndarray:
    if orientation >= 5:
        pixels = pixels.swapaxes(0, 1)
    if orientation in (2, 3, 6, 7):
        pixels = pixels[:, ::-1]
    if orientation in (3, 4, 7, 8):
        pixels = pixels[::-1]
    return np.ascontiguousarray(pixels)


def read_image(path: Path) -> tuple[np.ndarray, int, bool]:
    """Upright uint8 RGB [height, width, 3]; the EXIF orientation; whether the file is just that as a JPEG."""
    with opened(path) as image:
        orientation = orientation_of(image)
        if image.mode.startswith("I") or image.mode == "F":
            values = np.asarray(image)
            if not image.mode.startswith("I;16"):
                raise InputError(f"{path}: has floating-point or 32-bit pixels of unknown range; save 8 or 16 bits")
            if 0 < values.max() < 256:
                raise InputError(f"{path}: has 16 bits but no value above 255, so it would be black; save it with 8")
            pixels = np.repeat((values >> 8).astype(np.uint8)[..., None], 3, axis=-1)
        else:
            pixels = np.asarray(image.convert("RGB"))
        plain = (image.format, image.mode, orientation.tagged) == ("JPEG", "RGB", 1)
    return turn_upright(pixels, orientation.pending), orientation.tagged, plain


def encode_png(pixels: np.ndarray) -> bytes:
    buffer = io.BytesIO()
    Image.fromarray(pixels).save(buffer, "PNG", compress_level=1)
    return buffer.getvalue()
