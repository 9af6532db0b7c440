"""The TIFF files of microscopes and satellites, through tifffile: any depth, any bands, and stacks of slices.

Pillow reads the ordinary ones, which have one slice and 8-bit colours.
"""

import contextlib
import io
import logging
import math
from collections.abc import Iterator
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import tifffile

_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_ORIENTATION = 274
_NO_DATA = 42113  # GDAL's tag.
_MOST_BANDS_IN_ROWS = 16
_PHOTOMETRIC = tifffile.PHOTOMETRIC
_ALPHA = (tifffile.EXTRASAMPLE.ASSOCALPHA, tifffile.EXTRASAMPLE.UNASSALPHA)

logging.getLogger("tifffile").setLevel(logging.CRITICAL)  # What matters of a damaged file is raised.


class Raster(NamedTuple):
    """One image as its file holds it."""

    values: np.ndarray
    """[height, width, bands], in the file's own type, without alpha."""
    orientation: int = 1
    """The EXIF orientation, which `values` have not had applied."""
    no_data: float | None = None
    """The value that the file declares to mean "not measured"."""


class Tiff:
    """An open file. Samples and channels are bands, and each other axis counts slices."""

    def __init__(self, file: tifffile.TiffFile) -> None:
        self._file = file
        self._series = [series for series in file.series if not series.keyframe.is_reduced] or file.series
        first = self._series[0]
        self._page: Any = first.keyframe
        self._shape = first.shape
        self._axes = first.axes
        if self._axes == "QYX" and self._shape[2] <= _MOST_BANDS_IN_ROWS < min(self._shape[:2]):
            self._axes = "YXS"  # An array [height, width, bands] that was saved as it was.
        if any(series.shape != first.shape for series in self._series):
            raise ValueError("it has several pages of different sizes")
        file.filehandle.seek(file.pages.next_page_offset or 0)
        if any(file.filehandle.read(file.tiff.offsetsize)):
            raise ValueError("it is cut short: its last page points to a further one")

    @property
    def pixels(self) -> int:
        """Of one slice."""
        return self._count("YX")

    @property
    def bands(self) -> int:
        return self._count("SC") - sum(kind in _ALPHA for kind in self._page.extrasamples)

    @property
    def slices(self) -> int:
        return len(self._series) * math.prod(self._shape) // self._count("YXSC")

    @property
    def is_ordinary(self) -> bool:
        """Whether Pillow reads all that its first slice shows."""
        if self._page.photometric not in (_PHOTOMETRIC.MINISBLACK, _PHOTOMETRIC.MINISWHITE, _PHOTOMETRIC.RGB):
            return True
        colours = 3 if self._page.photometric == _PHOTOMETRIC.RGB else 1
        return self._page.dtype in (np.uint8, bool) and self.bands == colours

    def raster(self, index: int = 0) -> Raster:
        """Returns one slice. Only that is read."""
        in_series = self.slices // len(self._series)
        series = self._series[index // in_series]
        slice_axes = [k for k, axis in enumerate(self._axes) if axis not in "YXSC"]
        place = dict(
            zip(slice_axes, np.unravel_index(index % in_series, [self._shape[k] for k in slice_axes]), strict=True)
        )
        values = self._read(series, tuple(place.get(k, slice(None)) for k in range(len(self._axes))))
        axes = [axis for axis in self._axes if axis in "YXSC"]
        values = np.moveaxis(values, [axes.index("Y"), axes.index("X")], [0, 1])
        values = values.reshape(*values.shape[:2], -1)
        samples = self._page.samplesperpixel
        first_extra = samples - len(self._page.extrasamples)
        alphas = [first_extra + k for k, kind in enumerate(self._page.extrasamples) if kind in _ALPHA]
        values = np.delete(values, alphas, axis=2).astype(values.dtype.newbyteorder("="), copy=False)
        orientation = int(self._page.tags.valueof(_ORIENTATION, 1))
        return Raster(values, orientation if 1 <= orientation <= 8 else 1, self._no_data())

    def slice_file(self, index: int) -> bytes:
        """Returns a TIFF file that holds only one slice."""
        values, orientation, no_data = self.raster(index)
        tags: list[Any] = [(_ORIENTATION, "H", 1, orientation, False)]
        if no_data is not None:
            tags.append((_NO_DATA, "s", 0, str(no_data), False))
        photometric = self._page.photometric
        if photometric == _PHOTOMETRIC.YCBCR:  # It was decoded to RGB.
            photometric = _PHOTOMETRIC.RGB
        colormap = self._page.colormap if photometric == _PHOTOMETRIC.PALETTE else None
        extra = values.shape[2] - {_PHOTOMETRIC.RGB: 3, _PHOTOMETRIC.SEPARATED: 4}.get(photometric, 1)
        file = io.BytesIO()
        tifffile.imwrite(
            file,
            values if values.shape[2] > 1 else values[..., 0],
            photometric=photometric,
            planarconfig="contig" if values.shape[2] > 1 else None,
            extrasamples=["unspecified"] * extra or None,
            colormap=colormap,
            extratags=tags,
            metadata=None,
        )
        return file.getvalue()

    def _count(self, axes: str) -> int:
        return math.prod(size for size, axis in zip(self._shape, self._axes, strict=True) if axis in axes)

    def _read(self, series: Any, where: tuple[Any, ...]) -> np.ndarray:
        """Returns `series.asarray()[where]`, and reads only the pages that it needs."""
        if self.slices == len(self._series):
            return series.asarray().reshape(self._shape)[where]
        page_axes = len(self._page.shape)
        pages = np.arange(math.prod(self._shape[:-page_axes])).reshape(self._shape[:-page_axes])[where[:-page_axes]]
        if series.dataoffset is None:
            planes = [series[int(page)].asarray() for page in pages.ravel()]
        else:  # One after another. ImageJ gives a large stack no header but the first.
            dtype = self._file.byteorder + series.dtype.char
            planes = []
            for page in pages.ravel():
                self._file.filehandle.seek(series.dataoffset + int(page) * self._page.nbytes)
                planes.append(self._file.filehandle.read_array(dtype, self._page.size))
        return np.reshape(planes, (*pages.shape, *self._page.shape))

    def _no_data(self) -> float | None:
        try:
            return float(self._page.tags.valueof(_NO_DATA))
        except (TypeError, ValueError):
            return None


def is_tiff(file: BinaryIO) -> bool:
    """Returns whether an open file is a TIFF, whatever its name. It is left at its start."""
    file.seek(0)
    signature = file.read(4)
    file.seek(0)
    return signature in _SIGNATURES


@contextlib.contextmanager
def opened_tiff(file: BinaryIO) -> Iterator[Tiff]:
    with tifffile.TiffFile(file) as tiff:
        yield Tiff(tiff)
    file.seek(0)
