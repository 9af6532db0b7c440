"""labelme's JSON, beside a copy of each photo."""

from pathlib import Path

import numpy as np

from kd_incremental.core.files import write_json
from kd_incremental.writing.tracing import trace
from kd_incremental.writing.writer import Photo, Writer


class Format(Writer):
    def add(self, photo: Photo, channels: np.ndarray) -> Path:
        name, plain = self.copy_photo(photo, ""), {"group_id": None, "shape_type": "polygon", "description": ""}
        shapes = [
            {"label": self.classes[channel].name, "points": points.tolist(), **plain, "flags": {}}
            for channel, points in trace(channels, self.objects, on_pixels=True)
        ]
        size = {"imageHeight": channels.shape[0], "imageWidth": channels.shape[1]}
        content = {"version": "5.0.1", "flags": {}, "shapes": shapes, "imagePath": name.name, "imageData": None, **size}
        write_json(self.folder / name.with_suffix(".json"), content)
        return self.folder / name.with_suffix(".json")
