"""COCO JSON, with polygons and run-length codes, as CVAT, Roboflow, Label Studio and FiftyOne write it."""

import functools
import json
import threading
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import shapely

from kd_incremental.core.classes import Class
from kd_incremental.core.errors import InputError, few
from kd_incremental.core.files import write_text
from kd_incremental.data.config import DataConfig
from kd_incremental.data.formats.shared.contents import Contents, class_table, no_outlines, table_of
from kd_incremental.data.formats.shared.listed import expecting, only_image, text_of
from kd_incremental.data.formats.shared.outlines import (
    Outlined,
    Shape,
    Size,
    box_shape,
    coded_shape,
    points_of,
    polygon_shape,
)
from kd_incremental.data.formats.shared.polygons import trace
from kd_incremental.data.formats.shared.run_lengths import checked_code
from kd_incremental.data.formats.shared.tree import Tree
from kd_incremental.data.formats.shared.writer import Photo, Writer
from kd_incremental.data.io.cache_folders import remembered
from kd_incremental.data.io.text import mentions, read_object, tidy

TITLE = "COCO JSON"
_OTHER_TASKS = ("captions", "person_keypoints", "panoptic", "image_info")


def _files(tree: Tree) -> list[Path]:
    files = [file for file in tree.files(".json") if not file.name.lower().startswith(_OTHER_TASKS)]
    # A labelme export has thousands, and COCO never so many.
    found = [*filter(_is_coco, files[:1000])]
    if any(file.name.lower().startswith("instances") for file in found):
        found = [file for file in found if not file.name.lower().startswith(("stuff_", "labels_"))]
    # An empty one is a failed download, and would otherwise take its split away without a word.
    return found and found + [file for file in files if tree.split_of(file) and not file.stat().st_size]


def _is_coco(file: Path) -> bool:
    """Whether a JSON file looks like COCO's. Only its two ends are read, so one of its three lists is enough."""
    if mentions(file, "images"):
        return mentions(file, "annotations", "categories", "file_name")
    return mentions(file, "annotations", "categories") and mentions(file, "category_id")


def fits(tree: Tree) -> bool:
    return bool(_files(tree))


def read(tree: Tree, config: DataConfig) -> Contents:
    files = {file: _File(file) for file in _files(tree)}
    indexes = remembered(config, "coco", list(files), lambda: [file.index() for file in files.values()])
    boxes = config.boxes.replace("auto", "void")
    names = [name for index in indexes for name in index["used"]]
    if boxes != "fill" and not any(index["outlines"] for index in indexes):
        raise no_outlines(few(files))
    listed = [name for index in indexes for name in index["names"] if name in names]
    table = class_table(tree, config) if config.class_list else table_of(listed, next(iter(files)))
    contents = Contents(table, drawn=True)
    if unused := dict.fromkeys(name for index in indexes for name in index["names"] if name not in names):
        contents.warnings.append(f"Leaving out the categories that nothing is labelled with: {few(unused)}.")
    entries = [
        _Entry(path, key, written, labels, tuple(tree.images_named(written, path)))
        for path, index in zip(files, indexes, strict=True)
        if index["used"] or tree.split_of(path) != "test"  # Else its labels are withheld.
        for key, (written, labels) in index["images"].items()
    ]
    missing = [entry.written for entry in entries if not entry.found]
    if 0 < len(missing) < len(entries):
        contents.warnings.append(f"Skipping {few(missing)}: they are listed, but the export has no such images.")
        entries = [entry for entry in entries if entry.found]
    if repeated := [name for index in indexes for name in index["repeated"]]:
        contents.warnings.append(f"{few(repeated)}: each is listed several times in one file, and gets all its shapes.")
    for split, (path, key, written, _, found) in _once_each(tree, entries):
        name = "/".join(tree.parts(found[0].with_suffix(""))) if found else written
        image = functools.partial(only_image, found, written)
        shapes = functools.partial(files[path].shapes, key, config.crowds)
        contents.add(split, [Outlined(name, [path, *found], image, shapes, boxes, config.crowds)])
    return contents


class _Entry(NamedTuple):
    file: Path
    key: str
    written: str
    labels: int
    """A checksum of its classes and boxes, which is 0 if it has none."""
    found: tuple[Path, ...]


def _once_each(tree: Tree, entries: list[_Entry]) -> list[tuple[str | None, _Entry]]:
    """Keeps each image once. People leave the file that they split, or a sample of it, beside the parts."""
    splits = {file: tree.split_of(file) for file in {entry.file for entry in entries}}
    placed = {entry.found for entry in entries if splits[entry.file]}
    kept: dict[object, tuple[str | None, _Entry]] = {}
    for entry in sorted(entries, key=lambda entry: not entry.labels):
        if splits[entry.file] or entry.found not in placed:
            split = splits[entry.file] or (tree.split_of(entry.found[0].parent) if entry.found else None)
            _, first = kept.setdefault((split, entry.found or entry.written), (split, entry))
            if entry.labels not in (0, first.labels):
                raise InputError(
                    f"{first.file} and {entry.file} label {entry.written!r} differently. Keep one, or merge them."
                )
    return list(kept.values())


class _File:
    """A COCO file, parsed on first need: a large one takes long, and a prepared cache does without it."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._lock = threading.Lock()
        self._names: dict[str, str] = {}
        self._repeated: list[str] = []
        self._by_supervision = False
        self._single = set[str]()
        self._images: dict[str, tuple[dict[str, Any], list[dict[str, Any]]]] = {}

    def _parse(self) -> None:
        with self._lock:
            if self._images:
                return
            content = read_object(self._path)
            self._names = {
                str(item["id"]): text_of(item["name"], f"the name of category {item['id']}")
                for item in content["categories"]
            }
            # The supervision library, which signs its categories so, marks any shape with a hole or parts as a crowd.
            self._by_supervision = any(item.get("supercategory") == "common-objects" for item in content["categories"])
            self._single = {str(i["category_id"]) for i in content.get("annotations") or () if not _is_crowd(i)}
            images: dict[str, Any] = {str(image["id"]): (image, []) for image in content["images"]}
            if len(images) < len(content["images"]) or len(self._names) < len(content["categories"]):
                raise ValueError("two images, or two categories, share an id")
            for item in content.get("annotations") or ():
                for key, known in (("image_id", images), ("category_id", self._names)):
                    if str(item[key]) not in known:
                        raise ValueError(f"annotation {item.get('id')} has the unknown {key} {item[key]}")
                images[str(item["image_id"])][1].append(item)
            firsts: dict[str, str] = {}
            for key, (image, _) in list(images.items()):
                if (first := firsts.setdefault(image["file_name"], key)) != key:
                    images[first][1].extend(images.pop(key)[1])
                    self._repeated.append(image["file_name"])
            self._images = images

    def _checksum(self, items: list[dict[str, Any]]) -> int:
        labels = sorted(f"{self._names[str(item['category_id'])]}{item.get('bbox')}" for item in items)
        return zlib.crc32("".join(labels).encode(errors="replace"))

    def index(self) -> dict[str, Any]:
        with expecting(TITLE, self._path):
            self._parse()
            items = [item for _, found in self._images.values() for item in found]
            images = {
                key: [tidy(image["file_name"]), self._checksum(found)] for key, (image, found) in self._images.items()
            }
            return {
                "images": images,
                "repeated": self._repeated,
                "names": list(self._names.values()),
                "used": sorted({self._names[str(item["category_id"])] for item in items}),
                "outlines": any(item.get("segmentation") for item in items),
            }

    def shapes(self, key: str, crowds: str, upright: Size) -> tuple[Size, list[Shape]]:
        self._parse()
        image, items = self._images[key]
        size = int(image.get("height") or upright[0]), int(image.get("width") or upright[1])
        fits_image = sorted(size) == sorted(upright)
        return size, [
            _shape(self._names[str(item["category_id"])], item, size, self._kind(item, crowds))
            for item in items
            if fits_image
        ]

    def _kind(self, item: dict[str, Any], crowds: str) -> str:
        if not _is_crowd(item) or crowds != "auto":
            return "crowd" if _is_crowd(item) and crowds == "void" else "outline"
        # CVAT, whose annotations have `attributes`, sets iscrowd on every brush mask. And no class is only crowds.
        misused = self._by_supervision or "attributes" in item or str(item["category_id"]) not in self._single
        return "brush" if misused and isinstance(item.get("segmentation"), dict) else "crowd"


def _is_crowd(item: dict[str, Any]) -> bool:
    return item.get("iscrowd") in (1, "1")


def _shape(name: str, item: dict[str, Any], size: Size, kind: str) -> Shape:
    outline = item.get("segmentation")
    if isinstance(outline, dict):
        return coded_shape(name, checked_code(outline, size), kind)
    if outline and not isinstance(outline[0], list):
        outline = [outline]
    if outline and any(outline):
        return polygon_shape(name, [points_of(polygon, size) for polygon in outline], size, kind)
    left, top, width, height = map(float, item["bbox"])
    return box_shape(name, left, top, width, height, size, "crowd" if kind == "crowd" else "box")


_IMAGES = "images/default"


class FormatWriter(Writer):
    def __init__(self, folder: Path, classes: Sequence[Class]) -> None:
        super().__init__(folder, classes)
        self._images: list[dict[str, Any]] = []
        self._annotations: list[dict[str, Any]] = []

    def add(self, photo: Photo, channels: np.ndarray) -> Path:
        name = self.copy_photo(photo, _IMAGES)
        number = len(self._images) + 1
        height, width = channels.shape
        self._images.append({"id": number, "file_name": str(name), "height": height, "width": width})
        for channel, points in trace(channels, self.objects):
            ids = {"id": len(self._annotations) + 1, "image_id": number, "category_id": self.objects.index(channel) + 1}
            box = [*points.min(axis=0), *np.ptp(points, axis=0)]
            area = shapely.Polygon(points).area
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
