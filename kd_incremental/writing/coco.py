"""COCO JSON with polygons, in the folders that CVAT imports."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import shapely

from kd_incremental.core.classes import Class
from kd_incremental.core.files import write_text
from kd_incremental.writing.tracing import trace
from kd_incremental.writing.writer import Photo, Writer

_IMAGES = "images/default"


class Format(Writer):
    def __init__(self, folder: Path, classes: Sequence[Class]) -> None:
        super().__init__(folder, classes)
        self._images: list[dict[str, Any]] = []
        self._annotations: list[dict[str, Any]] = []

    def add(self, photo: Photo, channels: np.ndarray) -> Path:
        name, number, (height, width) = self.copy_photo(photo, _IMAGES), len(self._images) + 1, channels.shape
        self._images.append({"id": number, "file_name": str(name), "height": height, "width": width})
        for channel, points in trace(channels, self.objects):
            ids = {"id": len(self._annotations) + 1, "image_id": number, "category_id": self.objects.index(channel) + 1}
            box, area = [*points.min(axis=0), *np.ptp(points, axis=0)], shapely.Polygon(points).area
            self._annotations.append(
                {**ids, "segmentation": [points.ravel().tolist()], "bbox": box, "area": area, "iscrowd": 0}
            )
        return self.folder / _IMAGES / name

    def finish(self) -> None:
        names = [self.classes[channel].name for channel in self.objects]
        categories = [{"id": number, "name": name, "supercategory": ""} for number, name in enumerate(names, 1)]
        content = {"info": {}, "licenses": [], "categories": categories, "images": self._images}
        text = json.dumps(content | {"annotations": self._annotations})  # ASCII, which pycocotools reads anywhere.
        write_text(self.folder / "annotations/instances_default.json", text)
