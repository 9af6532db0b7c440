"""Opening an image file of any format, safely: as a Pillow image, or as the values that it holds."""

import contextlib
import functools
import io
import re
import warnings
from collections.abc import Iterator
from pathlib import Path, PurePath
from typing import BinaryIO, NamedTuple

import numpy as np
from PIL import ExifTags, Image

from kd_incremental.core.errors import InputError
from kd_incremental.data.io.tiff import Raster, Tiff, is_tiff, opened_tiff

MAX_PIXELS = 120_000_000
# Pillow's other formats include some that start outside programs.
_FORMATS = ("JPEG", "PNG", "BMP", "TIFF", "WEBP", "GIF", "PPM")
_UNREADABLE = "is not a readable JPEG, PNG, BMP, TIFF, WebP, GIF or PPM file"
_HEIC_BRANDS = (b"heic", b"heix", b"heim", b"heis", b"hevc", b"mif1", b"msf1")
_HEADER_SIZE = 4096
_PNG_DEPTH_AND_COLOR_TYPE = slice(24, 26)
_DEEP_COLOR_PNGS = (b"\x10\x02", b"\x10\x04", b"\x10\x06")  # 16 bits of RGB, of grey and alpha, and of RGBA.
_PPM_HEADER = re.compile(rb"P6\s+(\d+)\s+(\d+)\s+(\d+)\s")  # The width, the height and the value of white.
_BMP_FILE_HEADER_SIZE = 14
_BMP_OS2_HEADER_SIZE = 12


class Embedded(NamedTuple):
    """The bytes of an image that is stored inside another file. The readers of images take it in place of a Path."""

    place: str
    """What messages call the image."""
    content: bytes

    def __str__(self) -> str:
        return self.place

    @property
    def suffix(self) -> str:
        return PurePath(self.place).suffix

    def open(self, mode: str) -> BinaryIO:
        return io.BytesIO(self.content)

    def read_bytes(self) -> bytes:
        return self.content


ImageFile = Path | Embedded


@contextlib.contextmanager
def opened(path: ImageFile) -> Iterator[Image.Image]:
    """Yields the image, not yet decoded. An error in opening it, or inside the block, becomes an InputError.

    A TIFF that Pillow cannot read, and a stack, give the first band of their first slice: enough to tell a mask from a
    photo. `read_raster` gives the rest.
    """
    with _file_of(path) as file:
        if is_tiff(file):
            with _checked_tiff(path, file) as tiff:
                band = None if tiff.is_ordinary else tiff.raster().values[..., 0]
            if band is not None:
                yield Image.fromarray(band if band.dtype in (np.uint8, np.uint16) else band.astype(np.float32))
                return
        formats = ("HEIF",) if _is_heic(path, file) else _FORMATS
        # Given a path, Pillow maps an uncompressed TIFF into memory, and scrambles a rotated one.
        with Image.open(file, formats=formats) as image:
            if image.width * image.height > MAX_PIXELS:
                raise _too_large(path)
            if image.format == "GIF" and getattr(image, "is_animated", False):
                raise InputError(f"{path}: has several frames; save each as its own file")
            yield _bmp_with_palette(file, image) if image.format == "BMP" else image


def read_raster(path: ImageFile) -> Raster | None:
    """Returns what a TIFF of any depth and bands holds, or a 16-bit colour PNG or PPM. None is for Pillow.

    Raises InputError for a stack, whose slices `slice_of` gives.
    """
    with _file_of(path) as file:
        if is_tiff(file):
            with _checked_tiff(path, file) as tiff:
                if tiff.slices > 1:
                    raise InputError(f"{path}: has several pages, {tiff.slices} slices, where one image is needed")
                return None if tiff.is_ordinary else tiff.raster()
        head = file.read(_HEADER_SIZE)
        # Pillow would keep only the high byte of the next two.
        if ppm := _PPM_HEADER.match(re.sub(rb"#[^\r\n]*", lambda comment: b" " * len(comment[0]), head)):
            return _deep_ppm(path, file, ppm)
    is_png = head.startswith(b"\x89PNG")
    return _deep_png(path) if is_png and head[_PNG_DEPTH_AND_COLOR_TYPE] in _DEEP_COLOR_PNGS else None


def _deep_png(path: ImageFile) -> Raster:
    """Returns the values of a 16-bit PNG with colour or alpha."""
    import imagecodecs

    with opened(path) as image:
        values = imagecodecs.png_decode(path.read_bytes())
        orientation = image.getexif().get(ExifTags.Base.Orientation, 1)
    without_alpha = values[..., :3] if values.shape[2] > 2 else values[..., :1]
    return Raster(without_alpha, orientation if orientation in range(1, 9) else 1)


def _deep_ppm(path: ImageFile, file: BinaryIO, header: re.Match[bytes]) -> Raster | None:
    """Returns the values of a binary colour PPM, scaled to 16 bits as Pillow scales grey ones. None if it has 8."""
    width, height, white = map(int, header.groups())
    if white < 256:
        return None
    if width * height > MAX_PIXELS:
        raise _too_large(path)
    file.seek(header.end())
    values = np.frombuffer(file.read(), ">u2", count=height * width * 3).reshape(height, width, 3)
    return Raster(np.round(np.minimum(values, white) * np.float32(65535 / white)).astype(np.uint16))


def count_slices(path: Path) -> int:
    """Returns how many images a TIFF stack holds. Any other file counts as one, and so does an unreadable one."""
    if path.suffix.lower() not in (".tif", ".tiff"):
        return 1
    with contextlib.suppress(InputError), _file_of(path) as file, opened_tiff(file) as tiff:
        return tiff.slices
    return 1


def slice_of(path: Path, index: int) -> Embedded:
    """Returns one slice of a TIFF stack, counted from 0, as a file of its own."""
    with _file_of(path) as file, _checked_tiff(path, file) as tiff:
        return Embedded(f"{path}, slice {index + 1}", tiff.slice_file(index))


def slice_name(stem: str, index: int) -> str:
    """Returns what a stack's slice is called among other images. Viewers count slices from 1."""
    return f"{stem}_slice_{index + 1:03}"


@contextlib.contextmanager
def _file_of(path: ImageFile) -> Iterator[BinaryIO]:
    """Yields the open file. Any error in decoding it inside the block becomes an InputError that names it."""
    # Our limit replaces Pillow's warning about size. catch_warnings is not safe on threads.
    warnings.filterwarnings("ignore", module=r"PIL\.")
    try:
        with path.open("rb") as file:
            yield file
    except (InputError, MemoryError):
        raise
    except Image.DecompressionBombError as error:
        raise _too_large(path) from error
    except Exception as error:  # Decoders raise errors of many types on a damaged file.
        reason = "" if isinstance(error, Image.UnidentifiedImageError) else f" ({error})"
        if path.suffix.lower() in (".heic", ".heif"):
            raise InputError(f"{path}: is not a readable HEIC photo{reason}; save it as JPEG") from error
        raise InputError(f"{path}: {_UNREADABLE}{reason}") from error


@contextlib.contextmanager
def _checked_tiff(path: ImageFile, file: BinaryIO) -> Iterator[Tiff]:
    with opened_tiff(file) as tiff:
        if tiff.pixels * max(tiff.bands / 4, 1) > MAX_PIXELS:
            raise _too_large(path)
        yield tiff


def _too_large(path: ImageFile) -> InputError:
    return InputError(f"{path}: is larger than the limit of {MAX_PIXELS // 10**6} megapixels; scale it down")


def _is_heic(path: ImageFile, file: BinaryIO) -> bool:
    """Returns whether a file is a HEIC photo. Raises InputError if it is, and the extra that reads those is absent."""
    head = file.read(12)
    file.seek(0)
    if head[4:8] != b"ftyp" or head[8:] not in _HEIC_BRANDS:
        return False
    try:
        _register_heic()
    except ImportError:
        raise InputError(
            f'{path}: HEIC photos are not read without an extra; pip install "kd_incremental[heic]", or save it as JPEG'
        ) from None
    return True


@functools.cache
def _register_heic() -> None:
    import pillow_heif

    pillow_heif.register_heif_opener()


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
