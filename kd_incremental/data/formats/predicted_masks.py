"""A palette mask and an overlay for each photo, and a legend."""

import zlib
from pathlib import Path, PurePosixPath

import numpy as np
from PIL import Image, PngImagePlugin

from kd_incremental.core.classes import VOID, VOID_COLOR, voc_color
from kd_incremental.core.errors import InputError
from kd_incremental.core.files import atomic, write_text
from kd_incremental.data.formats.shared.writer import UNCERTAINTY, Photo, Writer
from kd_incremental.data.io.images import opened

LEGEND = "legend.txt"
_HEADING = "id\tname\tcolor\n"
_DIGEST = "kd_incremental"


def _digest(mask: Image.Image) -> str:
    return str(zlib.crc32(mask.tobytes()))


def holds_predictions(folder: Path) -> bool:
    return (folder / LEGEND).is_file() and (folder / LEGEND).read_bytes().startswith(_HEADING.encode())


class FormatWriter(Writer):
    def names_for(self, photo: PurePosixPath) -> list[str]:
        return [f"{photo.with_suffix('')}{ending}.png" for ending in ("", "_overlay")]

    def start(self, names: set[str]) -> None:
        """Earlier predictions may be replaced. Other files, such as the true masks, may not."""
        for path in () if holds_predictions(self.folder) else self.folder.rglob("*"):
            if path.relative_to(self.folder).as_posix().casefold() in {LEGEND, *names}:
                raise InputError(
                    f"{path} is not an earlier prediction, and would be replaced. Choose another --output_dir."
                )
        if (self.folder / UNCERTAINTY).exists():  # Earlier releases wrote neither that file nor digests.
            self._check_unedited(names)
        legend = "".join(f"{value}\t{name}\t{','.join(map(str, color))}\n" for name, value, color in self.classes)
        write_text(self.folder / LEGEND, _HEADING + legend)

    def _check_unedited(self, names: set[str]) -> None:
        for path in self.folder.rglob("*.png"):
            if path.relative_to(self.folder).as_posix().casefold() in names and not path.stem.endswith("_overlay"):
                with opened(path) as mask:
                    unedited = mask.info.get(_DIGEST) == _digest(mask)
                if not unedited:
                    raise InputError(f"{path} was edited, and would be replaced. Choose another --output_dir.")

    def add(self, photo: Photo, channels: np.ndarray) -> Path:
        ids = np.array([item.id for item in self.classes], np.uint8)
        palette = np.array([*map(voc_color, range(VOID)), VOID_COLOR], np.uint8)
        palette[ids] = [item.color for item in self.classes]
        mask = Image.fromarray(ids[channels])
        mask.putpalette(palette.tobytes())
        tinted = photo.pixels // 2 + np.asarray(mask.convert("RGB")) // 2
        overlay = Image.fromarray(np.where((channels == self.background)[..., None], photo.pixels, tinted))
        paths = [self.folder / name for name in self.names_for(photo.name)]
        notes = PngImagePlugin.PngInfo()
        notes.add_text(_DIGEST, _digest(mask))
        with atomic(paths[1]) as scratch:
            overlay.save(scratch, compress_level=1)
        with atomic(paths[0]) as scratch:
            mask.save(scratch, compress_level=3, pnginfo=notes)
        return paths[0]
