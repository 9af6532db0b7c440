"""Every setting of a run. `completion.make_config` builds one."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from kd_incremental.core.files import short_digest
from kd_incremental.data.config import DataConfig
from kd_incremental.data.datasets import DATASETS
from kd_incremental.data.formats import LAYOUTS
from kd_incremental.distillation.algorithm import Algorithm
from kd_incremental.distillation.loss import Loss
from kd_incremental.methods import ALGORITHMS, SETTINGS
from kd_incremental.models.encoders import ENCODERS
from kd_incremental.settings.presets import PRESETS

CHOICES = {
    "dataset": tuple(DATASETS),
    "layout": ("auto", *LAYOUTS),
    "boxes": ("auto", "void", "fill", "skip"),
    "crowds": ("auto", "void", "object"),
    "mask_encoding": ("auto", "index", "color", "binary", "instances"),
    "mask_orientation": ("auto", "upright", "stored"),
    "protocol": ("sequential", "disjoint", "overlapped"),
    "eval_images": ("seen", "all", "learned"),
    "eval_later": ("void", "background"),
    "eval_background": ("class", "void"),
    "freeze": ("none", "encoder", "first_two"),
    "preset": tuple(PRESETS),
    "backbone": tuple(ENCODERS),
    "decoder": ("v2", "v3", "linear"),
    "batch_norm": ("fixed", "train"),
    "recipe": ("paper", "later"),
    "upsampling": ("original", "aligned"),
    "head": ("full", "grow"),
    "precision": ("float32", "mixed_bfloat16", "mixed_float16"),
    "strategy": ("auto", "single"),
}
LOSSES = ("none", *ALGORITHMS)
# These do not shape the result, so they may change when a run resumes.
INCIDENTAL = ("cache_dir", "feature_dir", "output_dir", "checkpoint_every", "strategy", "xla", "uneven_fifth")
# A run folder compares these by content, so that the files may move.
INPUT_PATHS = ("data_dir", "class_list", "pretrained", "base")
# Release 868c70d has these in the fingerprint of every name, even at their defaults.
_ALWAYS_NAMED = ("temperature", "distill_pixels")


@dataclass(frozen=True, kw_only=True)
class Config(DataConfig):
    """Build it with `make_config`. The fields without a default come from the preset."""

    scenario: str | None
    """None: one step that adds every class that `base` does not know."""
    order: str = "default"
    protocol: str = "sequential"
    loss: tuple[str, ...]
    """Empty for fine-tuning."""
    algorithms: tuple[Algorithm, ...] = dataclasses.field(compare=False)
    """The code behind each name in `loss`. It is not stored."""
    loss_code: tuple[str, ...] = ()
    """A fingerprint of each of those that is a researcher's own."""
    lambda_d: tuple[float, ...]
    method_settings: dict[str, Any] = dataclasses.field(hash=False)
    """A value for each `Setting` of every method."""
    freeze: str = "none"
    preset: str
    backbone: str
    output_stride: int
    aspp_rates: tuple[int, ...]
    decoder: str = "v2"
    batch_norm: str = "fixed"
    upsampling: str = "original"
    least_size: int | None = None
    pixel_stage: bool = False
    head: str = "full"
    pretrained: str
    base: str | None = None
    only_step_0: bool = False
    crop_size: int
    batch_size: int
    steps_per_class: int
    base_steps_per_class: int | None = None
    """In place of `steps_per_class`, for step 0 and joint models. At 0 they are fitted by least squares."""
    least_squares_start: int | None = None
    """Before step 0's updates, fit its head by least squares on this many images of each class."""
    images_per_class: int | None = None
    """Train on this many images of each class, drawn by the seed, and not on all."""
    epochs: int | None = None
    """In place of `steps_per_class`."""
    incremental_epochs: int | None = None
    recipe: str = "paper"
    decoder_lr_factor: float = 1.0
    warmup: float = 0.0
    base_lr: float
    incremental_lr: float
    mirror: bool = True
    object_crops: float = 0.0
    precision: str = "float32"
    tf32: bool = False
    seed: int = 0
    xla: bool = False
    strategy: str = "auto"
    checkpoint_every: int
    output_dir: str | None = None
    feature_dir: str | None = None

    def losses(self) -> list[Loss]:
        weighted = zip(self.algorithms, self.lambda_d, strict=True)
        return [loss for algorithm, weight in weighted for loss in algorithm.losses(weight, self.method_settings)]

    @property
    def takes_updates(self) -> bool:
        """Whether the steps after the first train by gradients. Ridge's do not."""
        return all(algorithm.takes_updates for algorithm in self.algorithms)

    def updates_for(self, step: int, classes: int, images: int) -> int:
        if (step and not self.takes_updates) or (not step and self.base_steps_per_class == 0):
            return 0
        epochs = (self.incremental_epochs if step else None) or self.epochs
        per_class = (None if step else self.base_steps_per_class) or self.steps_per_class
        return epochs * max(images // self.batch_size, 1) if epochs else classes * per_class

    def flat(self) -> dict[str, Any]:
        """Every setting under its flag's name, as `config.json` holds them."""
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        del values["algorithms"]
        return {**values.pop("method_settings"), **values}

    @property
    def name(self) -> str:
        """A readable folder name that ends in a fingerprint of the settings."""
        # Defaults are left out, so that a setting added later does not rename existing runs.
        chosen = {
            name: value
            for name, value in self.flat().items()
            if name in _ALWAYS_NAMED or (value != DEFAULTS.get(name, dataclasses.MISSING) and name not in INCIDENTAL)
        }
        chosen["pretrained"] = Path(self.pretrained).name
        if self.base:
            chosen["base"] = Path(self.base).parts[-3:]
        if self.dataset != "folder":
            chosen.pop("data_dir", None)
        if self.scenario == "joint":
            words = ["joint", *self.loss]
        elif self.only_step_0:
            words = [str(self.scenario).split("-")[0], "base", *self.loss]
        else:
            words = [self.scenario or "add", "+".join(self.loss) or "finetune"]
            if self.freeze != "none":
                words.append(f"freeze_{self.freeze}")
        return "-".join([self.dataset, *words, f"seed{self.seed}", short_digest(chosen, 6)])

    @property
    def folder(self) -> Path:
        return Path(self.output_dir or Path("checkpoints", self.name))


# What a run that was stored before a setting existed is taken to have had.
DEFAULTS = {
    field.name: field.default for field in dataclasses.fields(Config) if field.default is not dataclasses.MISSING
}
DEFAULTS |= {name: setting.default for name, setting in SETTINGS.items()}
