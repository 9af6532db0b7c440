"""VGG Image Annotator 1 and 2: an export of the regions, or a whole project, as JSON."""

import collections
import functools
import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from kd_incremental.core.errors import InputError, few
from kd_incremental.data.config import DataConfig
from kd_incremental.data.formats.shared.contents import Contents
from kd_incremental.data.formats.shared.listed import Listed, contents_of, expecting, text_of
from kd_incremental.data.formats.shared.shapes import (
    Shape,
    Size,
    box_shape,
    ellipse_points,
    line_shape,
    points_of,
    polygon_shape,
    shape_without_area,
)
from kd_incremental.data.formats.shared.tree import Tree
from kd_incremental.data.io.text import mentions, read_any_json

TITLE = "VGG Image Annotator's JSON"
# The names that people usually give to the attribute that holds the class.
_USUAL_ATTRIBUTES = ("class", "label", "category", "name", "type", "object")
_CLASS_WITHOUT_ATTRIBUTES = "object"
# The types of attribute whose options have a text. Those of the type `image` have a picture's address instead.
_TYPES_WITH_TEXTS = ("dropdown", "radio", "checkbox")
_OptionTexts = dict[tuple[str, str], str]
"""The text of each option, by its attribute's name and its own id, both in lower case."""


class _Region(NamedTuple):
    """One shape of an image."""

    shape: dict[str, Any]
    """VIA's `shape_attributes`."""
    attributes: dict[str, str]
    """What the user said about it, under names that the user chose."""


class _LabelledImage(NamedTuple):
    """One image as a VIA file lists it."""

    file: Path
    name: str
    regions: list[_Region]
    has_outlines: bool


def _files(tree: Tree) -> list[Path]:
    """Returns the JSON files that have keys of VIA's."""
    return [file for file in tree.files(".json")[:1000] if mentions(file, "shape_attributes", "_via_img_metadata")]


def fits(tree: Tree) -> bool:
    return bool(_files(tree))


def read(tree: Tree, config: DataConfig) -> Contents:
    """Returns a sample for each listed image, with the values of one region attribute as the classes."""
    exported_texts = _exported_texts(tree)
    images = [image for file in _files(tree) for image in _images_in(file, exported_texts)]
    regions = [region for image in images for region in image.regions]
    attribute = _class_attribute(regions, config.class_attribute, tree.root)
    names = {_class_name(region, attribute) for region in regions} - {""}
    entries = [
        Listed(image.file, [image.name], functools.partial(_shapes, image.regions, attribute), image.has_outlines)
        for image in images
    ]
    return contents_of(tree, config, sorted(names), entries)


def _exported_texts(tree: Tree) -> _OptionTexts:
    """Returns the options' texts from any export of the attributes. An export of the regions holds only their ids."""
    texts: _OptionTexts = {}
    for file in tree.files(".json")[:1000]:
        if mentions(file, "default_options") and not mentions(file, "_via_img_metadata", "_via_attributes"):
            with expecting(TITLE, file):
                texts |= _option_texts(read_any_json(file))
    return texts


def _option_texts(definitions: dict[str, Any]) -> _OptionTexts:
    """Returns the texts in the definitions of a project's attributes. An option without a text is left out."""
    texts = {}
    for attribute, definition in (definitions.get("region") or {}).items():
        if str(definition.get("type")).strip().lower() not in _TYPES_WITH_TEXTS:
            continue
        for option, text in (definition.get("options") or {}).items():
            if text is not None and str(text).strip():
                texts[attribute, option.strip()] = text_of(text, f"the text of the option {option}").strip()
    return texts


def _images_in(file: Path, exported_texts: _OptionTexts) -> list[_LabelledImage]:
    """Returns the images of an export, which is a list or an object, or of a project, which nests that object."""
    content = read_any_json(file, keep_spelling=True)
    images = []
    with expecting(TITLE, file):
        definitions = None if isinstance(content, list) else content.get("_via_attributes")
        texts = _option_texts(definitions) if definitions else exported_texts
        records = content if isinstance(content, list) else content.get("_via_img_metadata", content).values()
        for record in records:
            # VIA 1 has an object of regions, and VIA 2 a list.
            listed = record["regions"].values() if isinstance(record["regions"], dict) else record["regions"]
            regions = [_Region(region["shape_attributes"], _attributes(region, texts)) for region in listed if region]
            name = text_of(record["filename"], "an image's name")
            forms = [region.shape["name"] for region in regions]
            has_outlines = any(form not in ("rect", "point") for form in forms)
            images.append(_LabelledImage(file, name, regions, has_outlines))
    return images


def _attributes(region: dict[str, Any], texts: _OptionTexts) -> dict[str, str]:
    """Returns a region's attributes that have a value. A chosen option gives its text, or without one its id.

    The value of a checkbox is its ticked options, joined by `+`.
    """
    attributes = {}
    for key, value in (region.get("region_attributes") or {}).items():
        chosen = [value]
        if isinstance(value, dict):
            chosen = [value.spelling[option] for option in value if value[option]]  # type: ignore[attr-defined]
        given = [option for option in chosen if option is not None and str(option).strip()]
        ids = [text_of(option, f"the attribute {key}").strip() for option in given]
        if ids:
            attributes[key] = "+".join(texts.get((key, option.lower()), option) for option in ids)
    return attributes


def _class_attribute(regions: list[_Region], asked: str | None, root: Path) -> str | None:
    """Returns the attribute that holds the class, or None if no attribute could.

    `asked` is the value of `--class_attribute`. Raises InputError if no region has it, or if the choice is unclear.
    """
    counts = collections.Counter(key for region in regions for key in region.attributes)
    if asked:
        candidates = set(counts)
        likely = candidates & {asked.lower()}
    else:
        # A remark on a few regions is no class.
        candidates = {key for key, count in counts.items() if key in _USUAL_ATTRIBUTES or 2 * count > len(regions)}
        if not candidates:
            return None
        likely = candidates if len(candidates) == 1 else candidates & {*_USUAL_ATTRIBUTES}
    if len(likely) != 1:
        raise InputError(
            f"The regions in {root} have the attributes {few(sorted(candidates)) or 'none'}. "
            "Name the one that holds the class with --class_attribute."
        )
    return likely.pop()


def _class_name(region: _Region, attribute: str | None) -> str:
    """Returns a region's class, which is empty if it lacks the attribute. With no attribute, all have one class."""
    return region.attributes.get(attribute, "") if attribute else _CLASS_WITHOUT_ATTRIBUTES


def _shapes(regions: list[_Region], attribute: str | None, size: Size) -> tuple[Size, list[Shape]]:
    """Returns the image's own size, since VIA records none, and the regions' shapes."""
    shapes = []
    for region in regions:
        shape = _shape(_class_name(region, attribute), region.shape, size)
        if not shape.name and shape.kind != "empty":
            shape = shape._replace(kind="nameless")
        shapes.append(shape)
    return size, shapes


def _shape(name: str, shape: dict[str, Any], size: Size) -> Shape:
    """Returns the shape that a region's `shape_attributes` describe."""
    form = text_of(shape["name"], "a shape's kind").lower().strip()
    if form in ("polygon", "polyline"):
        points = np.stack([np.asarray(shape[f"all_points_{axis}"], float) for axis in "xy"], axis=1)
        if form == "polyline":
            return _polyline_shape(name, points_of(points, size), size)
    elif form in ("circle", "ellipse"):
        radius_keys = ("r", "r") if form == "circle" else ("rx", "ry")
        x, y, radius_x, radius_y = (float(shape[key]) for key in ("cx", "cy", *radius_keys))
        points = ellipse_points(x, y, radius_x, radius_y, math.degrees(shape.get("theta", 0)))
    elif form == "rect":
        left, top, width, height = (float(shape[key]) for key in ("x", "y", "width", "height"))
        return box_shape(name, left, top, width, height, size)
    else:
        return shape_without_area(name, form, size)
    return polygon_shape(name, [points_of(points, size)], size)


def _polyline_shape(name: str, points: np.ndarray, size: Size) -> Shape:
    """Returns the shape of a polyline. People outline objects with them, so it is filled, except under `--strokes`."""
    line = line_shape(name, [points], size)
    if len(points) < 3:
        return line
    return polygon_shape(name, [points], size)._replace(stroke=line.stroke)
