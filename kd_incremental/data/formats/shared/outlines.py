"""Samples whose mask is drawn from shapes. docs/data-formats.md says how overlaps, crowds and boxes are treated."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from kd_incremental.core.classes import VOID
from kd_incremental.core.errors import InputError
from kd_incremental.data.config import DataConfig
from kd_incremental.data.formats.shared.shapes import Shape, Size
from kd_incremental.data.io.images import Embedded, read_image, swaps_sides
from kd_incremental.data.samples import Decoded, Reading, fit_mask_to_image

MAX_SHAPES = 100_000
# What reading a value of the wrong type, or a missing one, raises.
MALFORMED = (ArithmeticError, AttributeError, LookupError, TypeError, ValueError)

_BOX_REMARKS = {
    "void": "boxes have no outline, and are left out of training and scoring. --boxes=fill takes them as outlines.",
    "fill": "boxes are filled as if they were outlines. --boxes=void leaves them out of training and scoring.",
    "skip": "boxes have no outline, and count as background.",
}
_REMARKS = {
    "crowd": "crowd regions are left out of training and scoring. --crowds=object takes them as objects.",
    "brush": "masks are marked iscrowd, as some tools mark every brush mask or shape with a hole, and are taken as "
    "objects. --crowds=void leaves them out.",
    "nameless": "regions have no class, and are left out of training and scoring.",
    "line": "shapes are open lines, and are left out. --strokes draws them, and takes what was not drawn as unknown.",
    "empty": "shapes are points, or have too few points to cover a pixel.",
}
_OUTSIDE_REMARK = (
    "shapes lie outside their images, wholly or by far, and only what is inside is used. If the images were resized, "
    "cropped or turned after labelling, all their shapes are in the wrong place: use the images that were labelled."
)


@dataclass(frozen=True)
class Outlined:
    """A sample whose mask is drawn from shapes."""

    id: str
    files: Sequence[Path]
    """The file with the shapes comes first."""
    image: Callable[[], Path | Embedded]
    """Returns the image's file. It may raise ValueError, which is then reported with the other samples' problems."""
    shapes: Callable[[Size], tuple[Size, Sequence[Shape]]]
    """Takes the image's size, and returns the size that the labels were drawn on, and the shapes."""
    boxes: str
    """What becomes of boxes: void, fill or skip."""
    context: str = ""
    """Whatever else decides the mask. It goes into the cache's digest."""

    def decode(self, reading: Reading) -> Decoded:
        """Returns the image, and a mask with the shapes painted on the background."""
        try:
            image_file = self.image()
            picture = read_image(image_file, reading.imaging)
            height, width = picture.pixels.shape[:2]
            drawn_sideways = reading.orientation == "stored" and swaps_sides(picture.orientation)
            image_size = (width, height) if drawn_sideways else (height, width)
            size, shapes = self.shapes(image_size)
            if not same_sides(size, image_size):
                raise ValueError(f"it is labelled as {size[1]}x{size[0]} pixels, but {image_file} is {width}x{height}")
            mask, remarks = _paint(shapes, size, reading, self.boxes)
        except MALFORMED as error:
            reason = f"it lacks {error}" if isinstance(error, KeyError) else str(error)[:400]
            raise InputError(f"{self.files[0]} ({self.id}): {reason}") from error
        decoded = fit_mask_to_image(image_file, picture, self.files[0], mask, reading, mask_is_upright=False)
        return decoded._replace(remarks=(*decoded.remarks, *remarks))


def box_treatment(config: DataConfig, default: str) -> str:
    """Returns `--boxes`, which is void, fill or skip, with the format's `default` in place of auto."""
    return default if config.boxes == "auto" else config.boxes


def same_sides(first: Size, second: Size) -> bool:
    """Returns whether two sizes are equal, or would be after a quarter turn."""
    return sorted(first) == sorted(second)


def declared_size(height: Any, width: Any, image_size: Size) -> Size:
    """Returns the size that a label file gives for its image. A side that it leaves out is taken from `image_size`."""
    return int(height or image_size[0]), int(width or image_size[1])


def _paint(shapes: Sequence[Shape], size: Size, reading: Reading, boxes: str) -> tuple[np.ndarray, list[str]]:
    """Returns the uint8 mask of the shapes, and warnings for `Decoded.remarks`.

    Void shapes are painted first, and then the others from the largest to the smallest.
    """
    if len(shapes) > MAX_SHAPES:
        raise ValueError(f"it has more than the limit of {MAX_SHAPES} shapes")
    rules = reading.rules
    mask = np.full(size, rules.undrawn, np.uint8)
    if not shapes:
        return mask, [] if rules.strokes else ["images have no shape, and are all background."]
    if rules.strokes:
        shapes = [_as_stroke(shape) for shape in shapes]

    def is_void(shape: Shape) -> bool:
        return shape.kind in ("crowd", "nameless") or (shape.kind == "box" and boxes == "void")

    largest_first = sorted(shapes, key=lambda shape: -shape.area)
    void_shapes = [shape for shape in largest_first if is_void(shape)]
    class_shapes = [shape for shape in largest_first if not is_void(shape)]
    remarks = [_OUTSIDE_REMARK for shape in shapes if shape.outside]
    has_class = np.zeros(size, bool)
    for shape in void_shapes + class_shapes:
        if shape.kind != "outline":
            remarks.append(_BOX_REMARKS[boxes] if shape.kind == "box" else _REMARKS[shape.kind])
        if shape.kind in ("line", "empty") or (shape.kind == "box" and boxes == "skip"):
            continue
        pixels = shape.pixels()
        if is_void(shape):
            mask[pixels] = VOID
            continue
        value = rules.meaning(shape.name)
        if np.any(has_class[pixels] & (mask[pixels] != value)):
            winner = "smaller" if shape.area else "later"
            remarks.append(f"shapes overlap one of another class; the {winner} one wins.")
        has_class |= pixels
        mask[pixels] = value
    return mask, remarks


def _as_stroke(shape: Shape) -> Shape:
    """Returns an open line as a thin region of its class, which lies over larger shapes. Others stay as they are."""
    if shape.stroke is None:
        return shape
    kind = "outline" if shape.kind == "line" else shape.kind
    return shape._replace(pixels=shape.stroke, kind=kind, area=0)
