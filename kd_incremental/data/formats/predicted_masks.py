"""Writes `predict --format=masks`: a palette mask and an overlay for each photo, and a legend."""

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
_LEGEND_HEADING = "id\tname\tcolor\n"
_DIGEST_KEY = "kd_incremental"  # The PNG text entry with a digest of the mask's pixels, which shows later edits.


def _digest(mask: Image.Image) -> str:
    return str(zlib.crc32(mask.tobytes()))


def holds_predictions(folder: Path) -> bool:
    """Returns whether a folder has the legend that this format writes."""
    legend = folder / LEGEND
    return legend.is_file() and legend.read_bytes().startswith(_LEGEND_HEADING.encode())


class FormatWriter(Writer):
    """Writes `X.png` and `X_overlay.png` for each photo `X`, and `legend.txt`."""

    def names_for(self, photo: PurePosixPath) -> list[str]:
        """Returns the names of a photo's mask and of its overlay."""
        stem = photo.with_suffix("")
        return [f"{stem}.png", f"{stem}_overlay.png"]

    def start(self, names: set[str]) -> None:
        """Writes the legend. Raises InputError if `names` would replace anything but unedited earlier predictions."""
        if not holds_predictions(self.folder):
            self._check_absent({LEGEND, *names})
        if (self.folder / UNCERTAINTY).exists():  # Masks in a folder without that file have no digests.
            self._check_unedited(names)
        legend = "".join(f"{value}\t{name}\t{','.join(map(str, color))}\n" for name, value, color in self.classes)
        write_text(self.folder / LEGEND, _LEGEND_HEADING + legend)

    def _folded_name(self, path: Path) -> str:
        return path.relative_to(self.folder).as_posix().casefold()

    def _check_absent(self, names: set[str]) -> None:
        """Raises InputError if the folder has a file of one of these names, such as a true mask."""
        for path in self.folder.rglob("*"):
            if self._folded_name(path) in names:
                raise InputError(
                    f"{path} is not an earlier prediction, and would be replaced. Choose another --output_dir."
                )

    def _check_unedited(self, names: set[str]) -> None:
        """Raises InputError if a mask of one of these names no longer matches the digest stored in it."""
        for path in self.folder.rglob("*.png"):
            if self._folded_name(path) in names and not path.stem.endswith("_overlay"):
                with opened(path) as mask:
                    unedited = mask.info.get(_DIGEST_KEY) == _digest(mask)
                if not unedited:
                    raise InputError(f"{path} was edited, and would be replaced. Choose another --output_dir.")

    def add(self, photo: Photo, channels: np.ndarray) -> Path:
        mask = self._palette_mask(channels)
        overlay = Image.fromarray(photo.pixels // 2 + np.asarray(mask.convert("RGB")) // 2)
        overlay.paste(Image.fromarray(photo.pixels), mask=Image.fromarray(channels == self.background))
        mask_name, overlay_name = self.names_for(photo.name)
        png_text = PngImagePlugin.PngInfo()
        png_text.add_text(_DIGEST_KEY, _digest(mask))
        with atomic(self.folder / overlay_name) as scratch:
            overlay.save(scratch, compress_level=1)
        with atomic(self.folder / mask_name) as scratch:
            mask.save(scratch, compress_level=3, pnginfo=png_text)
        return self.folder / mask_name

    def _palette_mask(self, channels: np.ndarray) -> Image.Image:
        """Returns an image of the classes' mask values. Its palette has their colours, and VOC's for other values."""
        values = np.array([item.id for item in self.classes], np.uint8)
        palette = np.array([*map(voc_color, range(VOID)), VOID_COLOR], np.uint8)
        palette[values] = [item.color for item in self.classes]
        mask = Image.fromarray(values[channels])
        mask.putpalette(palette.tobytes())
        return mask
