"""Every setting of a run, completed from a preset and checked."""

import dataclasses
import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from kd_incremental.core.errors import InputError
from kd_incremental.core.files import short_digest
from kd_incremental.core.model_spec import find_model, read_spec
from kd_incremental.core.scenario import parse_scenario
from kd_incremental.distillation.loss import Loss
from kd_incremental.methods import METHODS, SETTINGS
from kd_incremental.methods.base import Method
from kd_incremental.settings.presets import PRESET_OF_BACKBONE, PRESETS

DEFAULT_SCENARIO = {
    "shapes": "4-2",
    "voc": "19-1",
    "msrc": "19-1",
    "folder": "joint",
    "ade20k": "100-50",
    "cityscapes": "13-5",
}
# The modules of `reading/layouts/`, in the order in which they are tried.
LAYOUTS = ("plain", "cvat", "voc_tree", "mmsegmentation", "coco", "labelme", "yolo", "roboflow", "two_folders")
EXPORT_FLAGS = ("layout", "class_list", "mask_folder", "void", "background", "boxes")
CHOICES = {
    "dataset": tuple(DEFAULT_SCENARIO),
    "layout": ("auto", *LAYOUTS),
    "boxes": ("auto", "void", "fill", "skip"),
    "mask_encoding": ("auto", "index", "color", "binary"),
    "mask_orientation": ("auto", "upright", "stored"),
    "protocol": ("sequential", "disjoint", "overlapped"),
    "eval_images": ("seen", "all"),
    "eval_background": ("class", "void"),
    "freeze": ("none", "encoder", "first_two"),
    "preset": tuple(PRESETS),
    "backbone": tuple(PRESET_OF_BACKBONE),
    "upsampling": ("original", "aligned"),
    "head": ("full", "grow"),
    "precision": ("float32", "mixed_bfloat16", "mixed_float16"),
    "strategy": ("auto", "single"),
}
LOSSES = ("none", *METHODS)
# These do not shape the result, so they may change when a run resumes.
INCIDENTAL = ("cache_dir", "output_dir", "checkpoint_every", "strategy", "xla")
# A run folder compares these by content, so that the files may move.
INPUT_PATHS = ("data_dir", "class_list", "pretrained", "base")
# Release 868c70d has these in the fingerprint of every name, even at their defaults.
_ALWAYS_NAMED = ("temperature", "distill_pixels")


@dataclass(frozen=True, kw_only=True)
class DataConfig:
    dataset: str = "shapes"
    data_dir: str | None = None
    cache_dir: str | None = None
    layout: str = "auto"
    class_list: str | None = None
    mask_folder: str | None = None
    void: tuple[str, ...] = ()
    background: str | None = None
    boxes: str = "auto"
    mask_encoding: str = "auto"
    mask_orientation: str = "auto"
    holdout: bool = False
    eval_images: str = "seen"
    eval_background: str = "class"
    working_size: int | None = None

    @property
    def cache(self) -> Path:
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        return Path(self.cache_dir) if self.cache_dir else home / "kd_incremental"


@dataclass(frozen=True, kw_only=True)
class Config(DataConfig):
    """Build it with `make_config`. The fields without a default come from the preset."""

    scenario: str | None
    """None: one step that adds every class that `base` does not know."""
    order: str = "default"
    protocol: str = "sequential"
    loss: tuple[str, ...]
    """Empty for fine-tuning."""
    lambda_d: tuple[float, ...]
    method_settings: dict[str, Any] = dataclasses.field(hash=False)
    """A value for each `Setting` of every method."""
    freeze: str = "none"
    preset: str
    backbone: str
    output_stride: int
    aspp_rates: tuple[int, ...]
    upsampling: str = "original"
    head: str = "full"
    pretrained: str
    base: str | None = None
    only_step_0: bool = False
    crop_size: int
    batch_size: int
    steps_per_class: int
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

    @property
    def methods(self) -> list[Method]:
        return [METHODS[name] for name in self.loss]

    def losses(self) -> list[Loss]:
        weighted = zip(self.methods, self.lambda_d, strict=True)
        return [loss for method, weight in weighted for loss in method.losses(weight, self.method_settings)]

    def updates_for(self, step: int, classes: int) -> int:
        takes_updates = step == 0 or all(method.takes_updates for method in self.methods)
        return classes * self.steps_per_class * takes_updates

    def flat(self) -> dict[str, Any]:
        """Every setting under its flag's name, as `config.json` holds them."""
        values = dataclasses.asdict(self)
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
            words += [f"freeze_{self.freeze}"] * (self.freeze != "none")
        return "-".join([self.dataset, *words, f"seed{self.seed}", short_digest(chosen, 6)])

    @property
    def folder(self) -> Path:
        return Path(self.output_dir or Path("checkpoints", self.name))


# What a run that was stored before a setting existed is taken to have had.
DEFAULTS = {
    field.name: field.default for field in dataclasses.fields(Config) if field.default is not dataclasses.MISSING
}
DEFAULTS |= {name: setting.default for name, setting in SETTINGS.items()}


def make_config(read_base: bool = True, **given: Any) -> Config:
    """Completes the settings that a user chose. Raises InputError about one that cannot work.

    A `base` model decides the architecture, unless `read_base` is off because it is not trained yet.
    """
    for name, choices in CHOICES.items():
        if given.get(name, choices[0]) not in choices:
            raise InputError(f"--{name}={given[name]} is not one of {', '.join(choices)}.")
    dataset = given.get("dataset", "shapes")
    from_base = _settings_of_base(given) if given.get("base") and read_base else {}
    preset = given.get("preset") or from_base.get("preset") or ("tiny" if dataset == "shapes" else "paper")
    scenario = given.get("scenario", None if from_base and dataset == "folder" else DEFAULT_SCENARIO[dataset])
    losses = _losses(given.get("loss", ("cls_t",)))
    defaults = {"scenario": scenario, **PRESETS[preset].settings_for(losses, given.get("freeze", "none"), scenario)}
    values = {**defaults, **given, **from_base, "preset": preset, "loss": losses}
    values["lambda_d"] = _lambdas(values)
    values["method_settings"] = {name: values.pop(name, setting.default) for name, setting in SETTINGS.items()}
    for name in losses:
        values |= {key: given.get(key, value) for key, value in METHODS[name].requires.items()}
    if values.get("base") and scenario == "joint" and not all(METHODS[name].takes_updates for name in losses):
        values["scenario"] = None  # One pass over all the data.
    if values["backbone"] == "tiny" and "pretrained" not in given:
        values["pretrained"] = "none"
    for name in ("data_dir", "cache_dir", "class_list", "pretrained"):
        if values.get(name) and values[name] not in ("none", "imagenet"):
            values[name] = os.path.abspath(values[name])
    config = Config(**values)
    _check(config)
    return _without_unused(config)


def _without_unused(config: Config) -> Config:
    """Fixes the settings that a run never reads, so that equal runs have equal configs."""
    if config.scenario == "joint" or config.only_step_0:
        acting = tuple(method.name for method in config.methods if method.acts_in_first_step)
        weights = tuple(METHODS[name].weight for name in acting)
        config = dataclasses.replace(
            config, loss=acting, lambda_d=weights, freeze="none", incremental_lr=config.base_lr
        )
    if not config.updates_for(1, 1):
        config = dataclasses.replace(
            config, lambda_d=(1.0,) * len(config.loss), freeze="none", incremental_lr=config.base_lr
        )
    read = {setting.name for method in config.methods for setting in method.settings}
    kept = {name: value if name in read else DEFAULTS[name] for name, value in config.method_settings.items()}
    return dataclasses.replace(config, method_settings=kept)


def _settings_of_base(given: dict[str, Any]) -> dict[str, Any]:
    path = find_model(given["base"])
    spec = read_spec(path)
    if given.get("backbone", spec.backbone) != spec.backbone:
        raise InputError(f"--backbone={given['backbone']} differs from {spec.backbone} in {path}; leave it out.")
    return {
        "base": os.path.abspath(path),
        "preset": PRESET_OF_BACKBONE[spec.backbone],
        "backbone": spec.backbone,
        "output_stride": spec.output_stride,
        "aspp_rates": spec.aspp_rates,
        "working_size": given.get("working_size", spec.working_size),
        "upsampling": given.get("upsampling", spec.upsampling),
        "pretrained": "none",
    }


def _losses(names: tuple[str, ...]) -> tuple[str, ...]:
    flag = f"--loss={','.join(names)}"
    if not names or set(names) - set(LOSSES):
        raise InputError(f"{flag} is not known. Choose from {', '.join(LOSSES)}; commas combine them.")
    if len(set(names)) < len(names) or ("none" in names and len(names) > 1):
        raise InputError(f"{flag}: name each loss once, and 'none' only alone.")
    if alone := [name for name in names if name != "none" and METHODS[name].stands_alone and len(names) > 1]:
        raise InputError(f"{flag}: {alone[0]} is a whole method, and does not combine with others.")
    return () if "none" in names else tuple(names)


def _lambdas(values: dict[str, Any]) -> tuple[float, ...]:
    losses, given = values["loss"], values.get("lambda_d")
    if given is None:
        preset, freeze = PRESETS[values["preset"]], values.get("freeze", "none")
        return tuple(preset.lambda_for(loss, freeze, values["scenario"]) for loss in losses)
    if losses and len(given) not in (1, len(losses)):
        raise InputError(f"--lambda_d has {len(given)} values for {len(losses)} losses; give one, or one each.")
    return tuple(float(given[i % len(given)]) for i in range(len(losses)))


def _check(config: Config) -> None:
    if config.scenario is not None:
        parse_scenario(config.scenario)
    least = {"crop_size": 17, "batch_size": 1, "checkpoint_every": 1, "seed": 0}
    least["steps_per_class"] = int(all(method.takes_updates for method in config.methods))
    for name, bound in least.items():
        if getattr(config, name) < bound:
            raise InputError(f"--{name}={getattr(config, name)} must be at least {bound}.")
    if config.working_size is not None and config.working_size < 17:
        raise InputError(f"--working_size={config.working_size} must be at least 17.")
    if not 0 <= config.object_crops <= 1:
        raise InputError(f"--object_crops={config.object_crops} must be a share, from 0 to 1.")
    for name in ("base_lr", "incremental_lr"):
        if not 0 < getattr(config, name) < math.inf:
            raise InputError(f"--{name}={getattr(config, name)} must be a positive number.")
    if not all(0 <= weight < math.inf for weight in config.lambda_d):
        raise InputError(f"--lambda_d={config.lambda_d} must be zero or more.")
    for name, value in config.method_settings.items():
        SETTINGS[name].check(value)
    for method in config.methods:
        if config.batch_size < method.least_batch:
            raise InputError(
                f"--loss={method.name} compares the images of a batch, so --batch_size={config.batch_size} gives it "
                f"nothing; use {method.least_batch} or more."
            )
        for name, value in method.requires.items():
            if getattr(config, name) != value:
                raise InputError(f"--loss={method.name} needs --{name}={value}, and has {getattr(config, name)}.")
    if config.base and config.scenario == "joint":
        raise InputError("--scenario=joint has only step 0, which --base skips; leave one of them out.")
