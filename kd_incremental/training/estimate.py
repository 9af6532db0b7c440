"""A first guess at how long training takes, before there is a pace to measure."""

from kd_incremental.models.encoders import ENCODERS
from kd_incremental.settings.config import Config

_V3_SECONDS = 2.3  # What DeepLab-v3's decoder adds for a million pixels, timed on MobileNetV2.
# The time of an incremental step's update, relative to that of plain fine-tuning.
_WITH_FROZEN_ENCODER = 0.45
_WITH_TEACHER = 1.35
# The time of an update. The paper reports about 5 hours on an RTX 2080 Ti, for what we take to be 21,000 updates.
_PAPER_GPU_SECONDS = 5 * 3600 / 21_000


def cpu_seconds(config: Config, updates: int, steps: int) -> float:
    """Returns the seconds that two cores need for `updates` in all, spread over `steps` steps.

    It leaves out scoring, since the images may not have been read yet.
    """
    per_megapixel, per_step = ENCODERS[config.backbone].cost
    if config.decoder == "v3":
        per_megapixel += _V3_SECONDS
    if config.base and config.freeze == "encoder":
        factor = _WITH_FROZEN_ENCODER
    elif config.base and config.loss:
        factor = _WITH_TEACHER
    else:
        factor = 1.0
    batch_pixels = config.batch_size * config.crop_size**2
    return steps * per_step + updates * factor * per_megapixel * batch_pixels / 1e6


def of_run(config: Config, updates: list[int]) -> str:
    """Returns a sentence on how long a run will take. `updates` are those of each step that is left."""
    return describe(cpu_seconds(config, sum(updates), len(updates)), sum(updates), is_paper_sized(config))


def is_paper_sized(config: Config) -> bool:
    """Returns whether a run has the paper's backbone, crop and batch, so that the paper's pace applies to it."""
    return config.backbone == "resnet101" and config.crop_size == 321 and config.batch_size == 4


def describe(seconds: float, updates: int, paper_sized: bool) -> str:
    """Returns a sentence with an estimate from `cpu_seconds`, and for runs of the paper's size the time on its GPU."""
    text = f"Estimated training time: {duration(seconds)} on two CPU cores"
    if paper_sized:
        text += f", or {duration(updates * _PAPER_GPU_SECONDS)} at the pace of the paper's GPU"
    return f"{text}, for {updates} updates."


def duration(seconds: float) -> str:
    """Returns a time in the largest unit of which it has at least two, such as "90 min" or "3 hours"."""
    for unit, size in (("days", 86400), ("hours", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.0f} {unit}"
    return f"{seconds:.0f} s"
