"""VGG Image Annotator 1 and 2: an export of the regions, or a whole project, as JSON."""

import collections
import functools
import math
from pathlib import Path
from typing import Any

import numpy as np

from kd_incremental.core.errors import InputError, few
from kd_incremental.data.config import DataConfig
from kd_incremental.data.formats.shared.contents import Contents
from kd_incremental.data.formats.shared.listed import Listed, contents_of, expecting, text_of
from kd_incremental.data.formats.shared.outlines import (
    Shape,
    Size,
    box_shape,
    oval_points,
    points_of,
    polygon_shape,
    shape_without_area,
)
from kd_incremental.data.formats.shared.tree import Tree
from kd_incremental.data.io.text import mentions, read_any_json

TITLE = "VGG Image Annotator's JSON"
_USUAL_ATTRIBUTES = ("class", "label", "category", "name", "type", "object")
_WITHOUT_ATTRIBUTES = "object"


def _files(tree: Tree) -> list[Path]:
    return [file for file in tree.files(".json")[:1000] if mentions(file, "shape_attributes", "_via_img_metadata")]


def fits(tree: Tree) -> bool:
    return bool(_files(tree))


def read(tree: Tree, config: DataConfig) -> Contents:
    images = []
    for file in _files(tree):
        content = read_any_json(file, keep_spelling=True)
        with expecting(TITLE, file):
            for image in content if isinstance(content, list) else content.get("_via_img_metadata", content).values():
                regions = image["regions"].values() if isinstance(image["regions"], dict) else image["regions"]
                drawn = [(region["shape_attributes"], _attributes(region)) for region in regions if region]
                images.append(
                    (file, text_of(image["filename"], "an image's name"), drawn, [s["name"] for s, _ in drawn])
                )
    attributes = [values for *_, drawn, _ in images for _, values in drawn]
    counts = collections.Counter(key for values in attributes for key in values)
    # A remark on a few regions is no class.
    keys = {k for k in counts if config.class_attribute or k in _USUAL_ATTRIBUTES or 2 * counts[k] > len(attributes)}
    key = _class_attribute(keys, config, tree.root)
    names = set[str]()
    entries = []
    for file, written, drawn, forms in images:
        named = [(shape, values.get(key) if key else _WITHOUT_ATTRIBUTES) for shape, values in drawn]
        names |= {name for _, name in named if name}
        outlined = any(form not in ("rect", "point") for form in forms)
        entries.append(Listed(file, [written], functools.partial(_shapes, named), outlined))
    return contents_of(tree, config, sorted(names), entries)


def _attributes(region: dict[str, Any]) -> dict[str, str]:
    """Those that have a value. That of a checkbox is its one ticked option."""
    found = {}
    for key, value in (region.get("region_attributes") or {}).items():
        if isinstance(value, dict):
            value = "+".join(value.spelling[option] for option in value if value[option])  # type: ignore[attr-defined]
        if value is not None and str(value).strip():
            found[key] = text_of(value, f"the attribute {key}").strip()
    return found


def _class_attribute(keys: set[str], config: DataConfig, root: Path) -> str | None:
    asked = config.class_attribute
    likely = keys & {asked.lower()} if asked else keys if len(keys) < 2 else keys & {*_USUAL_ATTRIBUTES}
    if len(likely) != 1 and (keys or asked):
        raise InputError(
            f"The regions in {root} have the attributes {few(sorted(keys)) or 'none'}. "
            "Name the one that holds the class with --class_attribute."
        )
    return min(likely, default=None)


def _shapes(regions: list[tuple[dict[str, Any], str | None]], size: Size) -> tuple[Size, list[Shape]]:
    shapes = [_shape(name or "", shape, size) for shape, name in regions]
    return size, [shape if shape.name or shape.kind == "empty" else shape._replace(kind="nameless") for shape in shapes]


def _shape(name: str, shape: dict[str, Any], size: Size) -> Shape:
    form = text_of(shape["name"], "a shape's kind").lower().strip()
    if form in ("polygon", "polyline"):
        points = np.stack([np.asarray(shape[f"all_points_{axis}"], float) for axis in "xy"], axis=1)
    elif form in ("circle", "ellipse"):
        numbers = [
            float(shape[key]) for key in (("cx", "cy", "r", "r") if form == "circle" else ("cx", "cy", "rx", "ry"))
        ]
        points = oval_points(*numbers, degrees=math.degrees(shape.get("theta", 0)))
    elif form == "rect":
        left, top, width, height = (float(shape[key]) for key in ("x", "y", "width", "height"))
        return box_shape(name, left, top, width, height, size)
    else:
        return shape_without_area(name, form, size)
    return polygon_shape(name, [points_of(points, size)], size)
