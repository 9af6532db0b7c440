"""COCO JSON, with polygons and run-length codes, as CVAT, Roboflow, Label Studio and FiftyOne write it."""

import functools
import re
import threading
from pathlib import Path
from typing import Any

from kd_incremental.core.errors import InputError
from kd_incremental.reading.cache_folders import remembered
from kd_incremental.reading.layouts.export import Export, class_table, few, table_of
from kd_incremental.reading.layouts.tree import Tree
from kd_incremental.reading.outlines import (
    MALFORMED,
    Outlined,
    Shape,
    Size,
    box_shape,
    coded_shape,
    points_of,
    polygon_shape,
)
from kd_incremental.reading.text import mentions, read_object, tidy
from kd_incremental.settings.config import DataConfig

TITLE = "COCO JSON"
_OTHER_TASKS = ("captions", "person_keypoints", "panoptic", "image_info")


def _files(tree: Tree) -> list[Path]:
    files = [file for file in tree.files(".json") if not file.name.lower().startswith(_OTHER_TASKS)]
    # A labelme export has thousands, and COCO never so many.
    return [
        file
        for file in files[:1000]
        if mentions(file, "images") and mentions(file, "annotations", "categories", "file_name")
    ]


def fits(tree: Tree) -> bool:
    return bool(_files(tree))


def read(tree: Tree, config: DataConfig) -> Export:
    files = {file: _File(file) for file in _files(tree)}
    indexes = remembered(config, "coco", list(files), lambda: [file.index() for file in files.values()])
    boxes, names = config.boxes.replace("auto", "void"), [name for index in indexes for name in index["used"]]
    if boxes != "fill" and not any(index["outlines"] for index in indexes):
        raise InputError(
            f"{few(files)}: there are no outlines. If there are boxes, --boxes=fill takes them as outlines."
        )
    listed = [name for index in indexes for name in index["names"] if name in names]
    export = Export(class_table(tree, config) if config.class_list else table_of(listed, next(iter(files))), drawn=True)
    if unused := dict.fromkeys(name for index in indexes for name in index["names"] if name not in names):
        export.warnings.append(f"Leaving out the categories that nothing is labelled with: {few(unused)}.")
    for (path, file), index in zip(files.items(), indexes, strict=True):
        if not index["used"] and tree.split_of(path) == "test":
            continue  # Its labels are withheld.
        for key, written in index["images"].items():
            found = tree.images_named(written, path)
            name = "/".join(tree.parts(found[0].with_suffix(""))) if found else written
            image = functools.partial(_only, found, written)
            sample = Outlined(name, [path, *found], image, functools.partial(file.shapes, key), boxes)
            export.add(tree.split_of(path) or (tree.split_of(found[0].parent) if found else None), [sample])
    return export


def _only(found: list[Path], written: str) -> Path:
    if len(found) != 1:
        raise ValueError(f"{written!r} may be any of {few(found)}" if found else f"the export has no image {written!r}")
    return found[0]


class _File:
    """Parsed on first need, since a large one takes long and a prepared cache does without it."""

    def __init__(self, path: Path) -> None:
        self._path, self._lock = path, threading.Lock()
        self._names: dict[str, str] = {}
        self._images: dict[str, tuple[dict[str, Any], list[dict[str, Any]]]] = {}

    def _parse(self) -> None:
        with self._lock:
            if self._images:
                return
            content = read_object(self._path)
            self._names = {str(item["id"]): tidy(item["name"]) for item in content["categories"]}
            images: dict[str, Any] = {str(image["id"]): (image, []) for image in content["images"]}
            if len(images) < len(content["images"]) or len(self._names) < len(content["categories"]):
                raise ValueError("two images, or two categories, share an id")
            for item in content.get("annotations") or ():
                for key, known in (("image_id", images), ("category_id", self._names)):
                    if str(item[key]) not in known:
                        raise ValueError(f"annotation {item.get('id')} has the unknown {key} {item[key]}")
                images[str(item["image_id"])][1].append(item)
            self._images = images

    def index(self) -> dict[str, Any]:
        try:
            self._parse()
            items = [item for _, found in self._images.values() for item in found]
            return {
                "images": {key: tidy(image["file_name"]) for key, (image, _) in self._images.items()},
                "names": list(self._names.values()),
                "used": sorted({self._names[str(item["category_id"])] for item in items}),
                "outlines": any(item.get("segmentation") for item in items),
            }
        except InputError:
            raise
        except MALFORMED as error:
            reason = f"an entry lacks {error}" if isinstance(error, KeyError) else str(error)[:300]
            raise InputError(f"{self._path} is not COCO JSON as expected: {reason}.") from error

    def shapes(self, key: str, upright: Size) -> tuple[Size, list[Shape]]:
        self._parse()
        image, items = self._images[key]
        size = int(image.get("height") or upright[0]), int(image.get("width") or upright[1])
        fits_image = sorted(size) == sorted(upright)
        return size, [_shape(self._names[str(item["category_id"])], item, size) for item in items if fits_image]


def _shape(name: str, item: dict[str, Any], size: Size) -> Shape:
    outline, kind = item.get("segmentation"), "crowd" if item.get("iscrowd") in (1, "1") else "outline"
    if isinstance(outline, dict):
        # CVAT, whose annotations have `attributes`, sets iscrowd on every brush mask.
        return coded_shape(
            name, _checked_code(outline, size), "brush" if kind == "crowd" and "attributes" in item else kind
        )
    if outline and not isinstance(outline[0], list):
        outline = [outline]
    if outline and any(outline):
        return polygon_shape(name, [points_of(polygon, size) for polygon in outline], size, kind)
    left, top, width, height = map(float, item["bbox"])
    return box_shape(name, left, top, width, height, size, "crowd" if kind == "crowd" else "box")


def _checked_code(code: dict[str, Any], size: Size) -> dict[str, Any]:
    """pycocotools trusts a code's runs to cover the image exactly, and reads or writes stray memory if they do not."""
    from pycocotools import mask as coco

    counts = code["counts"]
    runs = _runs_of(counts) if isinstance(counts, str) else [*map(int, counts)]
    if tuple(code["size"]) != size or min(runs) < 0 or sum(runs) != size[0] * size[1]:
        raise ValueError(f"a run-length code does not cover the image's {size[1]}x{size[0]} pixels")
    return coco.frPyObjects({"size": list(size), "counts": runs}, *size)


def _runs_of(text: str) -> list[int]:
    """Five bits a character, lowest first; from the fourth on, a run is stored less the last but one."""
    if not re.fullmatch(r"(?:[P-o]{0,6}[0-O])++", text):
        raise ValueError("a run-length code is damaged")
    runs: list[int] = []
    for number in re.findall(r"[P-o]*[0-O]", text):
        value = sum(((ord(character) - 48) & 31) << 5 * place for place, character in enumerate(number))
        value -= ((ord(number[-1]) - 48) & 16) << (5 * len(number) - 4)
        runs.append(value + (runs[-2] if len(runs) > 2 else 0))
    return runs
