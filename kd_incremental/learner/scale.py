"""Choosing the scale at which a model sees a user's photos, from how thin the labelled things are."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from kd_incremental.core.classes import VOID, is_background
from kd_incremental.core.errors import few
from kd_incremental.core.tiles import WHOLE_SIDE
from kd_incremental.learner.strokes import classes_drawn_as_strokes
from kd_incremental.learner.thickness import Thickness

_SIZES = (448, 672, WHOLE_SIDE, 1344, 1792, 2688, 3584, 5376)
"""The working sizes to choose from."""
_FOR_THE_ENCODER = 5.0
_FOR_THE_PIXEL_STAGE = 2.25
"""How many pixels thick each of the two wants a class to be."""
_MOST_ENLARGED = 2
_LEAST_SIDE = 322
"""A smaller image has too few patches, whatever it shows."""
_CLEARLY_LARGER = 1.9
"""A later class gets a warning if it wants this many times the model's working size."""
_LEAST_CANVAS = 0.6
"""A mask may be strokes if void, or its first class, fills more than this share of it."""


class Scale(NamedTuple):
    """The fields of `ModelSpec` that have these names."""

    working_size: int
    least_size: int
    thin_at_side: int | None


class Survey(NamedTuple):
    """What some labelled photos say about the scale."""

    thickness: dict[str, float]
    """Of each class that they show, as a share of a photo's longer side."""
    sides: list[int]
    """Each photo's longer side."""
    look_like_strokes: bool
    """Whether most masks are strokes on a canvas of the first class, and not of void."""

    @classmethod
    def of(cls, pairs: Iterable[tuple[np.ndarray, np.ndarray]], names: Sequence[str]) -> "Survey":
        """Measures pairs of an image and its labels. Strokes are left out: a brush's width says nothing."""
        thickness = Thickness()
        masks_of_class = np.zeros(VOID)
        stroke_masks_of_class = np.zeros(VOID)
        masks_with_objects = 0
        masks_of_strokes_on_first_class = 0
        for image, labels in pairs:
            thickness.add(labels)
            pixels = np.bincount(labels.ravel(), minlength=256)
            is_sparse = max(pixels[0], pixels[VOID]) > _LEAST_CANVAS * labels.size
            strokes = classes_drawn_as_strokes(image, labels) if is_sparse else []
            masks_of_class += pixels[:VOID] > 0
            stroke_masks_of_class[strokes] += 1
            if object_pixels := pixels[1:VOID].sum():
                masks_with_objects += 1
                if pixels[0] > pixels[VOID] and pixels[strokes].sum() > object_pixels / 2:
                    masks_of_strokes_on_first_class += 1
        is_outlined = stroke_masks_of_class <= masks_of_class / 2
        measured = {
            names[value]: share
            for value, share in thickness.by_value().items()
            if is_outlined[value] and not is_background(names[value])
        }
        return cls(measured, thickness.sides, masks_of_strokes_on_first_class > masks_with_objects / 2)


def choose_scale(survey: Survey, working_size: int | None) -> tuple[Scale, str]:
    """Returns the scale of a new model, and a sentence that explains it. The user may have given the `working_size`."""
    thinnest = min(survey.thickness, key=survey.thickness.__getitem__, default="")
    share = survey.thickness.get(thinnest, 1.0)
    usual_side = int(np.median(survey.sides or [_SIZES[0]]))
    is_thin = share * _SIZES[0] < _FOR_THE_ENCODER
    thin_at_side = usual_side if share * min(usual_side, _SIZES[0]) < _FOR_THE_ENCODER else None
    if working_size:
        return Scale(working_size, min(working_size, WHOLE_SIDE), thin_at_side), ""

    size = working_size_for(share, max(survey.sides, default=0))
    if not is_thin:
        return Scale(size, _LEAST_SIDE, None), f"The working size is {size} pixels, since no class is too thin for it."
    least = max(min(_encoder_size_for(share), _MOST_ENLARGED * usual_side), _LEAST_SIDE)
    reason = f"{thinnest} is only {share * usual_side:.1f} pixels thick in photos of {usual_side}"
    enlarged = f", and the encoder sees the photos enlarged to {least}" if least > usual_side else ""
    return Scale(size, least, thin_at_side), f"The working size is {size} pixels{enlarged}, since {reason}."


def working_size_for(share: float, photo_side: int) -> int:
    """Returns the working size that suits a class whose thickness is that share of photos with that longer side."""
    for_pixels = next((size for size in _SIZES if share * size >= _FOR_THE_PIXEL_STAGE), _SIZES[-1])
    return min(max(for_pixels, _encoder_size_for(share)), max(photo_side, _SIZES[0]))


def _encoder_size_for(share: float) -> int:
    """Returns the longer side at which the encoder should see a class whose thickness is that share of it."""
    return next((size for size in _SIZES if size <= WHOLE_SIDE and share * size >= _FOR_THE_ENCODER), WHOLE_SIDE)


def too_thin_warning(survey: Survey, working_size: int | None, vanished: Sequence[str]) -> str | None:
    """Returns a warning if a round's classes do not suit a model's working size.

    `vanished` are the classes that some mask shows, and no longer shows once it is shrunk.
    """
    side = max(survey.sides, default=0)
    if not working_size or side <= working_size:
        return None
    suitable = {name: working_size_for(share, side) for name, share in survey.thickness.items()}
    too_thin = [name for name, size in suitable.items() if size >= _CLEARLY_LARGER * working_size]
    too_thin += [name for name in vanished if name not in too_thin and suitable.get(name, side) > working_size]
    if not too_thin:
        return None
    lost = [name for name in vanished if name in too_thin]
    loss = f" Shrinking the photos removes {few(lost)} from some masks altogether." if lost else ""
    return (
        f"Too thin or small for this model's working size of {working_size} pixels: {', '.join(too_thin)}.{loss} A "
        f"model keeps the size that it began with. A new one with --working_size="
        f"{max(suitable.get(name, side) for name in too_thin)} would suit them."
    )
