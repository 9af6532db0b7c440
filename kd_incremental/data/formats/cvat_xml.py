"""CVAT's own format, "CVAT for images 1.1": one XML file with polygons, brush masks, ellipses and boxes."""

import functools
import re
from collections.abc import Sequence
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np

from kd_incremental.core.classes import Class
from kd_incremental.core.errors import InputError
from kd_incremental.core.files import write_text
from kd_incremental.data.config import DataConfig
from kd_incremental.data.formats.shared.contents import Contents
from kd_incremental.data.formats.shared.listed import Listed, contents_of, expecting, text_of
from kd_incremental.data.formats.shared.outlines import (
    Shape,
    Size,
    oval_points,
    patch_shape,
    points_of,
    polygon_shape,
    shape_without_area,
    turned_box,
)
from kd_incremental.data.formats.shared.polygons import trace
from kd_incremental.data.formats.shared.tree import Tree, split_in
from kd_incremental.data.formats.shared.writer import Photo, Writer
from kd_incremental.data.io.text import ends_of, read_xml

TITLE = "CVAT's XML"
_OUTLINES = ("polygon", "mask", "ellipse")


def _files(tree: Tree) -> list[Path]:
    files = tree.files(".xml")[:1000]
    found = [file for file in files if re.search(rb"<annotations[\s>]", ends_of(file))]
    # An empty one is a failed export, and would otherwise take its images away.
    return found and found + [file for file in files if not file.stat().st_size]


def fits(tree: Tree) -> bool:
    return bool(_files(tree))


def read(tree: Tree, config: DataConfig) -> Contents:
    names = []
    entries = []
    for file in _files(tree):
        root = read_xml(file)
        if root.find("track") is not None:
            raise InputError(f'{file} is "CVAT for video". Export the task as "CVAT for images 1.1".')
        with expecting(TITLE, file):
            used = [
                text_of(shape.get("label")) for image in root.iterfind("image") for shape in image if shape.tag != "tag"
            ]
            listed = [text_of(label.text) for label in root.iterfind("meta//labels/label/name")]
            names += [*filter({*used}.__contains__, listed), *dict.fromkeys(used)]
            for image in root.iterfind("image"):
                name = text_of(image.get("name"), "an image's name")
                subset = image.get("subset", "")
                outlined = any(shape.tag in _OUTLINES for shape in image)
                shapes = functools.partial(_shapes, image)
                entries.append(Listed(file, [f"{subset}/{name}".lstrip("/")], shapes, outlined, split_in(subset)))
    return contents_of(tree, config, names, entries)


def _shapes(image: Element, upright: Size) -> tuple[Size, list[Shape]]:
    size = int(image.get("height") or upright[0]), int(image.get("width") or upright[1])
    drawn = sorted((shape for shape in image if shape.tag != "tag"), key=lambda shape: int(shape.get("z_order", 0)))
    layered = len({shape.get("z_order") for shape in drawn}) > 1  # Otherwise the smaller shape wins.
    shapes = [_shape(shape, size) for shape in drawn if sorted(size) == sorted(upright)]
    return size, [shape._replace(area=0) for shape in shapes] if layered else shapes


def _shape(shape: Element, size: Size) -> Shape:
    name = text_of(shape.get("label"))
    turn = float(shape.get("rotation", 0))

    def numbers(*keys: str) -> list[float]:
        return [float(shape.attrib[key]) for key in keys]

    if shape.tag == "polygon":
        return polygon_shape(name, [points_of(re.split(r"[;,]", shape.attrib["points"]), size)], size)
    if shape.tag == "ellipse":
        return polygon_shape(name, [points_of(oval_points(*numbers("cx", "cy", "rx", "ry"), degrees=turn), size)], size)
    if shape.tag == "box":
        left, top, right, bottom = numbers("xtl", "ytl", "xbr", "ybr")
        corners = turned_box(left, top, right - left, bottom - top, turn, about=(0.5, 0.5))
        return polygon_shape(name, [points_of(corners, size)], size, "box")
    if shape.tag != "mask":
        return shape_without_area(name, shape.tag, size)
    left, top, width, height = map(int, numbers("left", "top", "width", "height"))
    runs = np.array(shape.attrib["rle"].split(","), np.int64)  # Row by row within its box, background first.
    if (
        not (0 < width <= size[1] + 1 and 0 < height <= size[0] + 1)
        or not 0 <= runs.min() <= runs.max() <= width * height == runs.sum()
    ):
        raise ValueError(f"a brush mask does not fill its box of {width}x{height} pixels")
    return patch_shape(
        name,
        lambda: np.repeat(np.arange(len(runs)) % 2 > 0, runs).reshape(height, width),
        left,
        top,
        size,
        runs[1::2].sum(),
    )


class FormatWriter(Writer):
    def __init__(self, folder: Path, classes: Sequence[Class]) -> None:
        super().__init__(folder, classes)
        self._root = Element("annotations")
        self._count = 0
        SubElement(self._root, "version").text = "1.1"
        labels = SubElement(SubElement(SubElement(self._root, "meta"), "task"), "labels")
        for name, _, color in (classes[channel] for channel in self.objects):
            label = SubElement(labels, "label")
            for tag, text in (("name", name), ("color", f"#{bytes(color).hex()}"), ("type", "any"), ("attributes", "")):
                SubElement(label, tag).text = text

    def add(self, photo: Photo, channels: np.ndarray) -> Path:
        if any(character < " " or "\ud800" <= character <= "\udfff" for character in str(photo.name)):
            raise InputError(f"{str(photo.name)!r}: XML cannot hold a character of this name; rename the file")
        name = self.copy_photo(photo, "images")
        height, width = map(str, channels.shape)
        image = SubElement(self._root, "image", id=str(self._count), name=str(name), width=width, height=height)
        self._count += 1
        for order, (channel, points) in enumerate(trace(channels, self.objects)):
            text = ";".join(f"{x:.2f},{y:.2f}" for x, y in points)
            label = self.classes[channel].name
            SubElement(image, "polygon", label=label, source="auto", occluded="0", points=text, z_order=str(order))
        return self.folder / "images" / name

    def finish(self) -> None:
        indent(self._root)
        text = tostring(self._root, encoding="unicode")
        write_text(self.folder / "annotations.xml", f'<?xml version="1.0" encoding="utf-8"?>\n{text}\n')
