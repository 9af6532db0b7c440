"""Reads and writes CVAT's own format, "CVAT for images 1.1": one XML file for all images.

`fits` and `read` take polygons, brush masks, ellipses, boxes and lines. `FormatWriter` writes polygons for
`predict --format=cvat`.
"""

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
from kd_incremental.data.formats.shared.outlines import declared_size, same_sides
from kd_incremental.data.formats.shared.polygons import trace
from kd_incremental.data.formats.shared.shapes import (
    Shape,
    Size,
    ellipse_points,
    line_shape,
    patch_shape,
    points_of,
    polygon_shape,
    rotated_box,
    shape_without_area,
)
from kd_incremental.data.formats.shared.tree import Tree, split_in
from kd_incremental.data.formats.shared.writer import Photo, Writer
from kd_incremental.data.io.text import ends_of, read_xml

TITLE = "CVAT's XML"
_OUTLINES = ("polygon", "mask", "ellipse")
# Control characters, and the surrogates that stand for the bytes of a file name that is not UTF-8.
_NOT_IN_XML = re.compile(r"[\x00-\x1f\ud800-\udfff]")


def _files(tree: Tree) -> list[Path]:
    """Returns the XML files with an `<annotations>` element."""
    candidates = tree.files(".xml")[:1000]
    files = [file for file in candidates if re.search(rb"<annotations[\s>]", ends_of(file))]
    if not files:
        return []
    # An empty file is a failed export. Reading it reports that, where skipping it would silently lose its images.
    return files + [file for file in candidates if not file.stat().st_size]


def fits(tree: Tree) -> bool:
    return bool(_files(tree))


def read(tree: Tree, config: DataConfig) -> Contents:
    """Returns a sample for each `<image>`, and the labels that are in use as classes."""
    names = []
    entries = []
    for file in _files(tree):
        root = read_xml(file)
        if root.find("track") is not None:
            raise InputError(f'{file} is "CVAT for video". Export the task as "CVAT for images 1.1".')
        with expecting(TITLE, file):
            names += _used_labels(root)
            entries += [_entry(file, image) for image in root.iterfind("image")]
    return contents_of(tree, config, names, entries)


def _used_labels(root: Element) -> list[str]:
    """Returns the labels that some shape has: in the order in which the task declares them, and then any others."""
    elements = [element for image in root.iterfind("image") for element in _shape_elements(image)]
    used = dict.fromkeys(text_of(element.get("label")) for element in elements)
    declared = [text_of(label.text) for label in root.iterfind("meta//labels/label/name")]
    return [name for name in declared if name in used] + [name for name in used if name not in declared]


def _entry(file: Path, image: Element) -> Listed:
    name = text_of(image.get("name"), "an image's name")
    subset = image.get("subset", "")
    return Listed(
        file,
        image_names=[f"{subset}/{name}".lstrip("/")],
        shapes=functools.partial(_shapes, image),
        has_outlines=any(element.tag in _OUTLINES for element in image),
        has_lines=any(element.tag == "polyline" for element in image),
        split=split_in(subset),
    )


def _shape_elements(image: Element) -> list[Element]:
    """Returns the children of an `<image>` except each `<tag>`, which labels the image as a whole."""
    return [element for element in image if element.tag != "tag"]


def _shapes(image: Element, image_size: Size) -> tuple[Size, list[Shape]]:
    """Returns the size that an `<image>` gives, and its shapes from the lowest layer to the highest."""
    size = declared_size(image.get("height"), image.get("width"), image_size)
    elements = sorted(_shape_elements(image), key=lambda element: int(element.get("z_order", 0)))
    if not same_sides(size, image_size):
        return size, []
    shapes = [_shape(element, size) for element in elements]
    has_layers = len({element.get("z_order") for element in elements}) > 1
    if has_layers:  # Without areas the shapes keep their order, and the smaller one does not win.
        shapes = [shape._replace(area=0) for shape in shapes]
    return size, shapes


def _shape(element: Element, size: Size) -> Shape:
    name = text_of(element.get("label"))
    degrees = float(element.get("rotation", 0))
    if element.tag == "polygon":
        return polygon_shape(name, [_points(element, size)], size)
    if element.tag == "polyline":
        return line_shape(name, [_points(element, size)], size)
    if element.tag == "ellipse":
        x, y, radius_x, radius_y = _numbers(element, "cx", "cy", "rx", "ry")
        outline = ellipse_points(x, y, radius_x, radius_y, degrees)
        return polygon_shape(name, [points_of(outline, size)], size)
    if element.tag == "box":
        left, top, right, bottom = _numbers(element, "xtl", "ytl", "xbr", "ybr")
        corners = rotated_box(left, top, right - left, bottom - top, degrees, about=(0.5, 0.5))
        return polygon_shape(name, [points_of(corners, size)], size, "box")
    if element.tag == "mask":
        return _brush_shape(name, element, size)
    return shape_without_area(name, element.tag, size)


def _brush_shape(name: str, element: Element, size: Size) -> Shape:
    """Returns the shape of a `<mask>`, whose runs go row by row through its box and begin with the background."""
    left, top, width, height = map(int, _numbers(element, "left", "top", "width", "height"))
    runs = np.array(element.attrib["rle"].split(","), np.int64)
    image_height, image_width = size
    box_fits_image = 0 < width <= image_width + 1 and 0 < height <= image_height + 1
    runs_fill_box = runs.min() >= 0 and runs.max() <= width * height and runs.sum() == width * height
    if not box_fits_image or not runs_fill_box:
        raise ValueError(f"a brush mask does not fill its box of {width}x{height} pixels")
    is_object = np.arange(len(runs)) % 2 == 1

    def patch() -> np.ndarray:
        return np.repeat(is_object, runs).reshape(height, width)

    shape = patch_shape(name, patch, left, top, (height, width), size)
    return shape._replace(area=runs[is_object].sum())


def _points(element: Element, size: Size) -> np.ndarray:
    """Returns the `points` of an element, which are written as `x,y;x,y`, as [points, 2]."""
    return points_of(re.split(r"[;,]", element.attrib["points"]), size)


def _numbers(element: Element, *attributes: str) -> list[float]:
    return [float(element.attrib[attribute]) for attribute in attributes]


class FormatWriter(Writer):
    """Copies the photos into `images/`, and writes their polygons to `annotations.xml`."""

    def __init__(self, folder: Path, classes: Sequence[Class]) -> None:
        super().__init__(folder, classes)
        self._root = Element("annotations")
        self._image_count = 0
        SubElement(self._root, "version").text = "1.1"
        meta = SubElement(self._root, "meta")
        task = SubElement(meta, "task")
        labels = SubElement(task, "labels")
        for channel in self.objects:
            label = SubElement(labels, "label")
            SubElement(label, "name").text = classes[channel].name
            SubElement(label, "color").text = f"#{bytes(classes[channel].color).hex()}"
            SubElement(label, "type").text = "any"
            SubElement(label, "attributes").text = ""

    def add(self, photo: Photo, channels: np.ndarray) -> Path:
        if _NOT_IN_XML.search(str(photo.name)):
            raise InputError(f"{str(photo.name)!r}: XML cannot hold a character of this name; rename the file")
        name = self.copy_photo(photo, "images")
        height, width = map(str, channels.shape)
        image = SubElement(self._root, "image", id=str(self._image_count), name=str(name), width=width, height=height)
        self._image_count += 1
        for order, (channel, points) in enumerate(trace(channels, self.objects)):
            text = ";".join(f"{x:.2f},{y:.2f}" for x, y in points)
            label = self.classes[channel].name
            SubElement(image, "polygon", label=label, source="auto", occluded="0", points=text, z_order=str(order))
        return self.folder / "images" / name

    def finish(self) -> None:
        indent(self._root)
        text = tostring(self._root, encoding="unicode")
        write_text(self.folder / "annotations.xml", f'<?xml version="1.0" encoding="utf-8"?>\n{text}\n')
