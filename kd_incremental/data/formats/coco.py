"""Reads and writes COCO JSON.

`fits` and `read` take polygons and run-length codes, as CVAT, Roboflow, Label Studio and FiftyOne export them.
`FormatWriter` writes polygons for `predict --format=coco`.
"""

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
from kd_incremental.data.formats.shared.outlines import Outlined, box_treatment, declared_size, same_sides
from kd_incremental.data.formats.shared.polygons import trace
from kd_incremental.data.formats.shared.run_lengths import checked_rle
from kd_incremental.data.formats.shared.shapes import Shape, Size, box_shape, points_of, polygon_shape, rle_shape
from kd_incremental.data.formats.shared.tree import Tree
from kd_incremental.data.formats.shared.writer import Photo, Writer
from kd_incremental.data.io.cache_folders import cached_index
from kd_incremental.data.io.text import mentions, read_object, tidy

TITLE = "COCO JSON"
_OTHER_TASKS = ("captions", "person_keypoints", "panoptic", "image_info")
_SUPERVISION_SUPERCATEGORY = "common-objects"  # The supervision library gives it to every category.
_WRITTEN_IMAGES = "images/default"


def _files(tree: Tree) -> list[Path]:
    """Returns the COCO files that hold the objects' outlines, without those of COCO's other tasks."""
    candidates = [file for file in tree.files(".json") if not file.name.lower().startswith(_OTHER_TASKS)]
    # A labelme export has thousands, and COCO never so many.
    files = [file for file in candidates[:1000] if _is_coco(file)]
    if any(file.name.lower().startswith("instances") for file in files):
        files = [file for file in files if not file.name.lower().startswith(("stuff_", "labels_"))]
    if not files:
        return []
    # An empty file is a failed download. Reading it reports that, where skipping it would silently lose a split.
    return files + [file for file in candidates if tree.split_of(file) and not file.stat().st_size]


def _is_coco(file: Path) -> bool:
    """Returns whether a JSON file looks like COCO's. Only its two ends are read, so not all its lists need show."""
    if mentions(file, "images"):
        return mentions(file, "annotations", "categories", "file_name")
    return mentions(file, "annotations", "categories") and mentions(file, "category_id")


def fits(tree: Tree) -> bool:
    return bool(_files(tree))


def read(tree: Tree, config: DataConfig) -> Contents:
    """Returns a sample for each image that the COCO files list, and the categories that are in use as classes."""
    files = {path: _CocoFile(path) for path in _files(tree)}
    indexes = cached_index(config, "coco", list(files), lambda: [file.index() for file in files.values()])
    boxes = box_treatment(config, default="void")
    if boxes != "fill" and not any(index["outlines"] for index in indexes):
        raise no_outlines(few(files))

    used, unused = _used_and_unused_categories(indexes)
    table = class_table(tree, config) if config.class_list else table_of(used, next(iter(files)))
    contents = Contents(table, drawn=True)
    if unused:
        contents.warnings.append(f"Leaving out the categories that nothing is labelled with: {few(unused)}.")

    entries = [entry for path, index in zip(files, indexes, strict=True) for entry in _entries(tree, path, index)]
    missing = [entry.image_name for entry in entries if not entry.images]
    if 0 < len(missing) < len(entries):  # If all are missing they stay, and decoding reports each.
        contents.warnings.append(f"Skipping {few(missing)}: they are listed, but the export has no such images.")
        entries = [entry for entry in entries if entry.images]
    if repeated := [name for index in indexes for name in index["repeated"]]:
        contents.warnings.append(f"{few(repeated)}: each is listed several times in one file, and gets all its shapes.")

    for split, entry in _without_duplicates(tree, entries):
        sample = Outlined(
            id=tree.id_of(entry.images[0]) if entry.images else entry.image_name,
            files=[entry.file, *entry.images],
            image=functools.partial(only_image, entry.images, entry.image_name),
            shapes=functools.partial(files[entry.file].shapes, entry.image_id, config.crowds),
            boxes=boxes,
            context=config.crowds,
        )
        contents.add(split, [sample])
    return contents


def _used_and_unused_categories(indexes: list[dict[str, Any]]) -> tuple[list[str], list[str]]:
    """Returns the names of the categories that some annotation has, and those of the others, in the files' order."""
    names = dict.fromkeys(name for index in indexes for name in index["names"])
    used = {name for index in indexes for name in index["used"]}
    return [name for name in names if name in used], [name for name in names if name not in used]


class _Entry(NamedTuple):
    """One image as one COCO file lists it."""

    file: Path
    image_id: str
    image_name: str
    """Its `file_name`."""
    checksum: int
    """A checksum of its annotations' classes and boxes, which is 0 if it has none."""
    images: tuple[Path, ...]
    """The files that `image_name` may mean."""


def _entries(tree: Tree, file: Path, index: dict[str, Any]) -> list[_Entry]:
    """Returns the images that a COCO file lists. A test file without annotations withholds them, and gives none."""
    if not index["used"] and tree.split_of(file) == "test":
        return []
    return [
        _Entry(file, image_id, image_name, checksum, tuple(tree.images_named(image_name, file)))
        for image_id, (image_name, checksum) in index["images"].items()
    ]


def _without_duplicates(tree: Tree, entries: list[_Entry]) -> list[tuple[str | None, _Entry]]:
    """Returns the split and the entry of each image, which comes at most once in a split.

    People leave the file that they split, or a sample of it, beside the parts. So a file that is named for a split wins
    over one that is not, and an entry with annotations over one without. Conflicting annotations raise InputError.
    """
    split_of_file = {file: tree.split_of(file) for file in {entry.file for entry in entries}}
    images_with_split = {entry.images for entry in entries if split_of_file[entry.file]}
    annotated = [entry for entry in entries if entry.checksum]
    unannotated = [entry for entry in entries if not entry.checksum]
    kept: dict[tuple[str | None, object], _Entry] = {}
    for entry in annotated + unannotated:
        split = split_of_file[entry.file]
        if not split and entry.images in images_with_split:
            continue
        if not split and entry.images:
            split = tree.split_of(entry.images[0].parent)
        first = kept.setdefault((split, entry.images or entry.image_name), entry)
        if entry.checksum and entry.checksum != first.checksum:
            raise InputError(
                f"{first.file} and {entry.file} label {entry.image_name!r} differently. Keep one, or merge them."
            )
    return [(split, entry) for (split, _), entry in kept.items()]


class _AnnotatedImage(NamedTuple):
    """An item of a COCO file's `images`, with the items of `annotations` that refer to it."""

    record: dict[str, Any]
    annotations: list[dict[str, Any]]


class _CocoFile:
    """A COCO file, parsed on first need: a large one takes long, and a prepared cache does without it."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._lock = threading.Lock()
        self._category_names: dict[str, str] = {}
        self._categories_with_non_crowds = set[str]()
        self._written_by_supervision = False
        self._repeated_names: list[str] = []
        self._images: dict[str, _AnnotatedImage] = {}

    def index(self) -> dict[str, Any]:
        """Returns what `read` needs to list the samples, in a form that JSON can hold.

        Its keys are:
            images: The file name and the checksum of the annotations, by image id.
            repeated: The file names that are listed more than once.
            names: The names of all categories.
            used: The names of those that some annotation has.
            outlines: Whether any annotation has more than a box.
        """
        with expecting(TITLE, self._path):
            self._parse()
            annotations = [annotation for image in self._images.values() for annotation in image.annotations]
            images = {
                image_id: [tidy(image.record["file_name"]), self._checksum(image.annotations)]
                for image_id, image in self._images.items()
            }
            return {
                "images": images,
                "repeated": self._repeated_names,
                "names": list(self._category_names.values()),
                "used": sorted({self._class_name(annotation) for annotation in annotations}),
                "outlines": any(annotation.get("segmentation") for annotation in annotations),
            }

    def shapes(self, image_id: str, crowds: str, image_size: Size) -> tuple[Size, list[Shape]]:
        """Returns the size that the file gives for an image, and its shapes. `crowds` is the value of `--crowds`."""
        self._parse()
        record, annotations = self._images[image_id]
        size = declared_size(record.get("height"), record.get("width"), image_size)
        if not same_sides(size, image_size):
            return size, []
        return size, [
            _shape(self._class_name(annotation), annotation, size, self._kind(annotation, crowds))
            for annotation in annotations
        ]

    def _parse(self) -> None:
        """Reads the file into the attributes, unless that is done. Several threads may call it at once."""
        with self._lock:
            if self._images:
                return
            content = read_object(self._path)
            categories = content["categories"]
            annotations = content.get("annotations") or ()
            self._category_names = {
                str(category["id"]): text_of(category["name"], f"the name of category {category['id']}")
                for category in categories
            }
            self._written_by_supervision = any(
                category.get("supercategory") == _SUPERVISION_SUPERCATEGORY for category in categories
            )
            self._categories_with_non_crowds = {
                str(annotation["category_id"]) for annotation in annotations if not _is_crowd(annotation)
            }
            images = {str(record["id"]): _AnnotatedImage(record, []) for record in content["images"]}
            if len(images) < len(content["images"]) or len(self._category_names) < len(categories):
                raise ValueError("two images, or two categories, share an id")
            for annotation in annotations:
                for key, known_ids in (("image_id", images), ("category_id", self._category_names)):
                    if str(annotation[key]) not in known_ids:
                        raise ValueError(f"annotation {annotation.get('id')} has the unknown {key} {annotation[key]}")
                images[str(annotation["image_id"])].annotations.append(annotation)
            self._repeated_names = _merge_repeated(images)
            self._images = images

    def _class_name(self, annotation: dict[str, Any]) -> str:
        return self._category_names[str(annotation["category_id"])]

    def _checksum(self, annotations: list[dict[str, Any]]) -> int:
        """Returns a checksum of the annotations' classes and boxes, whatever their order. It is 0 for none."""
        labels = sorted(f"{self._class_name(annotation)}{annotation.get('bbox')}" for annotation in annotations)
        return zlib.crc32("".join(labels).encode(errors="replace"))

    def _kind(self, annotation: dict[str, Any], crowds: str) -> str:
        """Returns an annotation's `Shape.kind`: outline, crowd, or brush for an object that is marked as a crowd."""
        if not _is_crowd(annotation):
            return "outline"
        if crowds != "auto":
            return "crowd" if crowds == "void" else "outline"
        # CVAT sets iscrowd on every brush mask, and the supervision library on any shape with a hole or several parts.
        written_by_cvat = "attributes" in annotation
        class_has_only_crowds = str(annotation["category_id"]) not in self._categories_with_non_crowds
        mark_is_misused = written_by_cvat or self._written_by_supervision or class_has_only_crowds
        is_run_length_code = isinstance(annotation.get("segmentation"), dict)
        return "brush" if mark_is_misused and is_run_length_code else "crowd"


def _merge_repeated(images: dict[str, _AnnotatedImage]) -> list[str]:
    """Moves the annotations of images with the same file name to the first, and removes the others from `images`.

    Returns the file name of each image that was removed.
    """
    repeated = []
    first_by_name: dict[str, _AnnotatedImage] = {}
    for image_id, image in list(images.items()):
        name = image.record["file_name"]
        first = first_by_name.setdefault(name, image)
        if first is not image:
            first.annotations.extend(image.annotations)
            del images[image_id]
            repeated.append(name)
    return repeated


def _is_crowd(annotation: dict[str, Any]) -> bool:
    return annotation.get("iscrowd") in (1, "1")


def _shape(name: str, annotation: dict[str, Any], size: Size, kind: str) -> Shape:
    """Returns the shape of an annotation's run-length code, or else of its polygons, or else of its box."""
    segmentation = annotation.get("segmentation")
    if isinstance(segmentation, dict):
        return rle_shape(name, checked_rle(segmentation, size), kind)
    if segmentation and not isinstance(segmentation[0], list):  # One polygon, without the list around it.
        segmentation = [segmentation]
    if segmentation and any(segmentation):
        return polygon_shape(name, [points_of(polygon, size) for polygon in segmentation], size, kind)
    left, top, width, height = map(float, annotation["bbox"])
    return box_shape(name, left, top, width, height, size, "crowd" if kind == "crowd" else "box")


class FormatWriter(Writer):
    """Copies the photos into `images/default/`, and writes their polygons to `annotations/instances_default.json`."""

    def __init__(self, folder: Path, classes: Sequence[Class]) -> None:
        super().__init__(folder, classes)
        self._images: list[dict[str, Any]] = []
        self._annotations: list[dict[str, Any]] = []

    def add(self, photo: Photo, channels: np.ndarray) -> Path:
        name = self.copy_photo(photo, _WRITTEN_IMAGES)
        image_id = len(self._images) + 1
        height, width = channels.shape
        self._images.append({"id": image_id, "file_name": str(name), "height": height, "width": width})
        for channel, points in trace(channels, self.objects):
            annotation = {
                "id": len(self._annotations) + 1,
                "image_id": image_id,
                "category_id": self.objects.index(channel) + 1,
                "segmentation": [points.ravel().tolist()],
                "bbox": [*points.min(axis=0), *np.ptp(points, axis=0)],
                "area": shapely.Polygon(points).area,
                "iscrowd": 0,
            }
            self._annotations.append(annotation)
        return self.folder / _WRITTEN_IMAGES / name

    def finish(self) -> None:
        names = [self.classes[channel].name for channel in self.objects]
        categories = [{"id": number, "name": name, "supercategory": ""} for number, name in enumerate(names, 1)]
        content = {
            "info": {},
            "licenses": [],
            "categories": categories,
            "images": self._images,
            "annotations": self._annotations,
        }
        text = json.dumps(content)  # ASCII, which pycocotools reads anywhere.
        write_text(self.folder / "annotations/instances_default.json", text)
