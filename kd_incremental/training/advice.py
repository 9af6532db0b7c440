"""Warnings about a user's data on which the usual crops would teach the wrong thing, or nothing."""

import logging
import re

import numpy as np

from kd_incremental.core.classes import is_background
from kd_incremental.settings.config import Config
from kd_incremental.training.plan import PlannedStep

log = logging.getLogger(__name__)

_RARELY = 0.2


def advise(config: Config, planned: PlannedStep) -> None:
    if config.dataset != "folder" or not planned.updates:
        return
    train = planned.train
    names = [name for name in planned.step.seen if planned.train.shows(name)]
    sided = [name for name in names if re.search(r"(?<![a-z])(left|right)(?![a-z])", name, re.IGNORECASE)]
    if sided and config.mirror:
        log.warning(
            "Half of the crops are mirrored with their labels unchanged, which confuses %s. Pass --nomirror.",
            " and ".join(sided[:4]),
        )
    missed = []
    for name in (
        name for name in names if not is_background(name) and not config.object_crops and config.recipe == "paper"
    ):
        areas = train.pixels()[:, train.class_names.index(name)]
        # The chance that a crop touches the class, were it one square.
        reach = np.sqrt(areas[areas > 0])[:, None] + config.crop_size
        if (chance := np.minimum(reach / train.shapes()[areas > 0], 1).prod(axis=1).mean()) < _RARELY:
            missed.append(f"{name} ({chance:.0%})")
    if missed:
        log.warning(
            "Most crops of %d pixels miss these classes even in images that show them: %s. --object_crops=0.5 places "
            "half of the crops on objects, and --working_size shrinks large photos.",
            config.crop_size,
            ", ".join(missed[:8]),
        )
