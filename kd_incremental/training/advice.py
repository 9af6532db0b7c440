"""Warnings about a user's data that the usual augmentation, mirroring and random crops, does not suit."""

import logging
import re

import numpy as np

from kd_incremental.core.classes import objects
from kd_incremental.data.pipeline.dataset import Split
from kd_incremental.settings.config import Config
from kd_incremental.training.plan import PlannedStep

log = logging.getLogger(__name__)

_LEFT_OR_RIGHT = re.compile(r"(?<![a-z])(left|right)(?![a-z])", re.IGNORECASE)
_LEAST_CHANCE_OF_A_CROP = 0.2


def advise(config: Config, planned: PlannedStep) -> None:
    """Warns if the augmentation would confuse or miss a step's classes. It looks only at a user's own data."""
    if config.dataset != "folder" or not planned.updates:
        return
    names = [name for name in planned.step.seen if planned.train.shows(name)]
    if config.mirror:
        _warn_of_sided_classes(names)
    if config.recipe == "paper" and not config.object_crops:
        _warn_of_missed_classes(planned.train, objects(names), config.crop_size)


def _warn_of_sided_classes(names: list[str]) -> None:
    """Warns of classes such as "left hand", which a mirrored crop labels wrongly."""
    sided = [name for name in names if _LEFT_OR_RIGHT.search(name)]
    if sided:
        log.warning(
            "Half of the crops are mirrored with their labels unchanged, which confuses %s. Pass --nomirror.",
            " and ".join(sided[:4]),
        )


def _warn_of_missed_classes(images: Split, names: list[str], crop_size: int) -> None:
    """Warns of classes that are so small in their images that few random crops show them."""
    missed = []
    for name in names:
        chance = _chance_of_a_crop(images, name, crop_size)
        if chance < _LEAST_CHANCE_OF_A_CROP:
            missed.append(f"{name} ({chance:.0%})")
    if missed:
        log.warning(
            "Most crops of %d pixels miss these classes even in images that show them: %s. --object_crops=0.5 places "
            "half of the crops on objects, and --working_size shrinks large photos.",
            crop_size,
            ", ".join(missed[:8]),
        )


def _chance_of_a_crop(images: Split, name: str, crop_size: int) -> float:
    """Estimates the chance that a random crop touches a class in an image that shows it, as if it were one square."""
    areas = images.pixels()[:, images.class_names.index(name)]
    is_shown = areas > 0
    square_sides = np.sqrt(areas[is_shown])
    reach = square_sides[:, None] + crop_size
    chance_along_axis = np.minimum(reach / images.shapes()[is_shown], 1)  # [images, 2]
    return float(chance_along_axis.prod(axis=1).mean())
