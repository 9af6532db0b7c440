"""Finding the photos that `predict` is to segment."""

import logging
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from kd_incremental.core.errors import InputError, few
from kd_incremental.core.imaging import Imaging
from kd_incremental.data.formats.predicted_masks import holds_predictions
from kd_incremental.data.formats.shared.writer import UNCERTAINTY, Photo
from kd_incremental.data.io.images import IMAGE_SUFFIXES, UPRIGHT, entries, picture_of, read_bands
from kd_incremental.data.io.opening import count_slices, slice_name, slice_of

log = logging.getLogger(__name__)

_SHOWN_BY_EVERY_TOOL = (".jpg", ".jpeg", ".png")
# Photos that are not read. Skipping one would pass for a photo with nothing in it.
_UNREAD_SUFFIXES = tuple(
    ".avif .jxl .jp2 .dng .cr2 .cr3 .nef .arw .raf .orf .rw2 .dcm .czi .nd2 .lif .svs .exr".split()
)


class PhotoFile(NamedTuple):
    """Where a photo to predict lies."""

    path: Path
    slice: int | None = None
    """If the file is a TIFF stack: which slice, counted from 0."""

    def __str__(self) -> str:
        return str(self.path) if self.slice is None else f"{self.path}, slice {self.slice + 1}"

    def read(self, name: PurePosixPath, imaging: Imaging) -> tuple[Photo, tuple[str, ...]]:
        """Returns the photo under that name, and its `Picture.losses`. Raises InputError if it cannot be read."""
        if self.path.suffix.lower() in _UNREAD_SUFFIXES:
            raise InputError(f"{self}: {self.path.suffix.lower()} files are not read; save it as JPEG, PNG or TIFF")
        bands = read_bands(self.path if self.slice is None else slice_of(self.path, self.slice))
        picture = picture_of(bands, imaging, self)
        is_shown_as_read = picture.orientation == UPRIGHT and bands.values.dtype == "uint8" and imaging.bands is None
        is_usual = is_shown_as_read and name.suffix.lower() in _SHOWN_BY_EVERY_TOOL
        return Photo(name, picture.pixels, self.path if is_usual else None), picture.losses


def find_photos(images: Path, output_dir: Path) -> dict[PurePosixPath, PhotoFile]:
    """Returns the photos by their paths under `images`. Each slice of a stack is one, named like `a_slice_001.tif`."""
    if output_dir.resolve() == (images.parent if images.is_file() else images).resolve():
        raise InputError(f"--output_dir={output_dir} holds the images, which masks could overwrite. Choose another.")
    root = images.parent if images.is_file() else images
    photos = {}
    for path in [images] if images.is_file() else _files_under(images, output_dir):
        name = PurePosixPath(path.relative_to(root).as_posix())
        slices = count_slices(path)
        if slices == 1:
            photos[name] = PhotoFile(path)
        else:
            photos |= {name.with_stem(slice_name(name.stem, k)): PhotoFile(path, k) for k in range(slices)}
    if not photos:
        raise InputError(f"--images={images} is neither an image nor a folder with {', '.join(IMAGE_SUFFIXES)} files.")
    return photos


def _files_under(images: Path, output_dir: Path) -> list[Path]:
    """Returns the image files in a folder and its subfolders. The output, and earlier predictions, are left out."""
    found = []
    skipped = []
    waiting = [images]
    visited = {output_dir.resolve()}
    for folder in waiting:
        if folder.resolve() in visited:
            continue
        visited.add(folder.resolve())
        paths = entries(folder)
        readable_stems = {path.stem for path in paths if path.suffix.lower() in IMAGE_SUFFIXES}
        for path in paths:
            suffix = path.suffix.lower()
            if path.is_dir() and not (holds_predictions(path) or (path / UNCERTAINTY).exists()):
                waiting.append(path)
            elif suffix in IMAGE_SUFFIXES or (suffix in _UNREAD_SUFFIXES and path.stem not in readable_stems):
                found.append(path)
            elif path.resolve() != output_dir.resolve():
                skipped.append(path.relative_to(images))
    if skipped:
        log.warning("%s: skipping %s. They are earlier predictions, or not photos.", images, few(skipped))
    return found
