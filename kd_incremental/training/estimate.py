"""A first guess at how long training takes, before there is a pace to measure."""

from kd_incremental.models.encoders import ENCODERS
from kd_incremental.settings.config import Config

_V3_SECONDS = 2.3  # What DeepLab-v3's decoder adds for a million pixels, timed on MobileNetV2.
# The paper reports about 5 hours on an RTX 2080 Ti, for what we take to be 21,000 updates.
_PAPER_GPU_SECONDS = 5 * 3600 / 21_000


def cpu_seconds(config: Config, updates: int, steps: int) -> float:
    """The time of the updates on two cores. It leaves out scoring, since the images may not have been read yet."""
    per_megapixel, per_step = ENCODERS[config.backbone].cost
    per_megapixel += _V3_SECONDS if config.decoder == "v3" else 0
    factor = 1.0
    if config.base:
        factor = 0.45 if config.freeze == "encoder" else 1.35 if config.loss else 1.0
    return steps * per_step + updates * factor * per_megapixel * config.batch_size * config.crop_size**2 / 1e6


def of_run(config: Config, updates: list[int]) -> str:
    """Returns a sentence on how long a run will take. `updates` are those of each step that is left."""
    return describe(cpu_seconds(config, sum(updates), len(updates)), sum(updates), is_paper_sized(config))


def is_paper_sized(config: Config) -> bool:
    return (config.backbone, config.crop_size, config.batch_size) == ("resnet101", 321, 4)


def describe(seconds: float, updates: int, paper_sized: bool) -> str:
    text = f"Estimated training time: {duration(seconds)} on two CPU cores"
    gpu = f", or {duration(updates * _PAPER_GPU_SECONDS)} at the pace of the paper's GPU" if paper_sized else ""
    return f"{text}{gpu}, for {updates} updates."


def duration(seconds: float) -> str:
    for unit, size in (("days", 86400), ("hours", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.0f} {unit}"
    return f"{seconds:.0f} s"
