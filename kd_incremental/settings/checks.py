"""Refusing a config that cannot work, with a message that names the flag."""

import math
from typing import Any

from kd_incremental.core.errors import InputError
from kd_incremental.core.scenario import parse_scenario
from kd_incremental.core.tiles import WHOLE_SIDE
from kd_incremental.methods import SETTINGS
from kd_incremental.models.encoders import ENCODERS
from kd_incremental.settings.config import DEFAULTS, Config

_LEAST_VALUES = {
    "crop_size": 17,
    "working_size": 17,
    "least_size": 17,
    "batch_size": 1,
    "checkpoint_every": 1,
    "epochs": 1,
    "incremental_epochs": 1,
    "images_per_class": 1,
    "least_squares_start": 1,
    "base_steps_per_class": 0,
    "seed": 0,
}
_RECIPE_OF_FLAG = {"object_crops": "paper", "warmup": "later", "decoder_lr_factor": "later"}


def check(config: Config) -> None:
    """Raises InputError about the first setting that is out of range, or that does not fit the others."""
    if config.scenario is not None:
        parse_scenario(config.scenario)
    _check_ranges(config)
    _check_network(config)
    _check_training(config)
    _check_methods(config)


def can_start_by_least_squares(values: dict[str, Any]) -> bool:
    """Whether these settings give a decoder of one linear layer, with only the learned classes and aligned patches."""
    is_one_layer = values.get("decoder", "v2") != "v3"
    return is_one_layer and values.get("head") == "grow" and values.get("upsampling") == "aligned"


def _check_ranges(config: Config) -> None:
    """Raises InputError if a number lies outside its range."""
    for name, least in (_LEAST_VALUES | {"steps_per_class": int(config.takes_updates)}).items():
        if getattr(config, name) is not None and getattr(config, name) < least:
            raise InputError(f"--{name}={getattr(config, name)} must be at least {least}.")
    for name in ("object_crops", "warmup"):
        if not 0 <= getattr(config, name) <= 1:
            raise InputError(f"--{name}={getattr(config, name)} must be a share, from 0 to 1.")
    for name in ("base_lr", "incremental_lr", "decoder_lr_factor"):
        if not 0 < getattr(config, name) < math.inf:
            raise InputError(f"--{name}={getattr(config, name)} must be a positive number.")
    if not all(0 <= weight < math.inf for weight in config.lambda_d):
        raise InputError(f"--lambda_d={config.lambda_d} must be zero or more.")


def _check_network(config: Config) -> None:
    """Raises InputError if the network's settings do not fit together."""
    if config.decoder not in ENCODERS[config.backbone].decoders:
        fitting = " or ".join(ENCODERS[config.backbone].decoders)
        raise InputError(f"--backbone={config.backbone} takes --decoder={fitting}, not {config.decoder}.")
    if config.decoder == "linear" and config.batch_norm == "train":
        raise InputError(f"--backbone={config.backbone} has no batch norm. Leave --batch_norm out.")
    if config.pixel_stage and config.decoder != "linear":
        raise InputError(f"--pixel_stage is for DINOv2, and --backbone={config.backbone} has DeepLab's decoder.")
    if config.least_size and config.decoder != "linear":
        raise InputError(f"--least_size is for --preset=dino; --backbone={config.backbone} never enlarges an image.")
    if config.least_size and config.least_size > min(config.working_size or WHOLE_SIDE, WHOLE_SIDE):
        raise InputError(f"--least_size={config.least_size} must be at most {WHOLE_SIDE}, and at most --working_size.")


def _check_training(config: Config) -> None:
    """Raises InputError if the settings of training do not fit together."""
    if config.base_steps_per_class == 0 and (config.head, config.upsampling) != ("grow", "aligned") and not config.base:
        raise InputError(
            "--base_steps_per_class=0 fits step 0 by least squares, which needs --head=grow and --upsampling=aligned."
        )
    if config.least_squares_start and not can_start_by_least_squares(config.flat()):
        raise InputError("--least_squares_start needs --head=grow and --upsampling=aligned, and not --decoder=v3.")
    if config.epochs and config.base_steps_per_class:
        raise InputError("--base_steps_per_class needs --steps_per_class too, where this run counts in --epochs.")
    for name, recipe in _RECIPE_OF_FLAG.items():
        if getattr(config, name) != DEFAULTS[name] and config.recipe != recipe:
            raise InputError(f"--{name} needs --recipe={recipe}.")
    if config.batch_norm == "train" and config.decoder == "v3" and config.batch_size == 1:
        raise InputError(
            "DeepLab-v3 normalises each image's mean feature by the batch, so --batch_size=1 cannot train it."
        )
    if config.base and config.scenario == "joint":
        raise InputError("--scenario=joint has only step 0, which --base skips; leave one of them out.")


def _check_methods(config: Config) -> None:
    """Raises InputError if a method cannot run with the other settings."""
    for name, value in config.method_settings.items():
        SETTINGS[name].check(value)
    for algorithm in config.algorithms:
        if config.batch_size < algorithm.least_batch:
            raise InputError(
                f"--loss={algorithm.name} compares the images of a batch, so --batch_size={config.batch_size} gives it "
                f"nothing; use {algorithm.least_batch} or more."
            )
        if config.decoder not in algorithm.decoders:
            raise InputError(
                f"--loss={algorithm.name} has no meaning on --decoder={config.decoder}; use {algorithm.decoders[0]}."
            )
        for name, value in algorithm.requires.items():
            if getattr(config, name) != value:
                raise InputError(f"--loss={algorithm.name} needs --{name}={value}, and has {getattr(config, name)}.")
