"""YOLO segmentation, as Ultralytics and CVAT read it."""

from pathlib import Path

import numpy as np
import yaml

from kd_incremental.core.files import write_text
from kd_incremental.writing.tracing import trace
from kd_incremental.writing.writer import Photo, Writer

_IMAGES = "images/train"


class Format(Writer):
    def add(self, photo: Photo, channels: np.ndarray) -> Path:
        file = self.folder / "labels/train" / self.copy_photo(photo, _IMAGES).with_suffix(".txt")
        rows = [
            [str(self.objects.index(channel)), *map("{:.6f}".format, (points / channels.shape[::-1]).ravel())]
            for channel, points in trace(channels, self.objects)
        ]
        write_text(file, "".join(" ".join(row) + "\n" for row in rows))
        return file

    def finish(self) -> None:
        names = {number: self.classes[channel].name for number, channel in enumerate(self.objects)}
        content = {"train": _IMAGES, "val": _IMAGES, "names": names}  # Ultralytics insists on a val.
        write_text(self.folder / "data.yaml", yaml.safe_dump(content, allow_unicode=True, sort_keys=False))
