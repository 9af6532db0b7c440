"""From the flags that a user gave to a whole, checked config."""

import dataclasses
import math
import os
from typing import Any

from kd_incremental.core.errors import InputError
from kd_incremental.core.model_spec import find_model, read_spec
from kd_incremental.core.scenario import parse_scenario
from kd_incremental.core.tiles import WHOLE_SIDE
from kd_incremental.distillation.loss import Loss
from kd_incremental.methods import ALGORITHMS, RELEASED, SETTINGS
from kd_incremental.methods.algorithm import Algorithm
from kd_incremental.methods.fingerprint import fingerprint
from kd_incremental.methods.own import OwnLoss
from kd_incremental.models.encoders import ENCODERS
from kd_incremental.reading.datasets import DATASETS
from kd_incremental.settings.config import CHOICES, DEFAULTS, LOSSES, Config
from kd_incremental.settings.presets import PRESETS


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
    _, usual_scenario = DATASETS[dataset]
    scenario = given.get("scenario", None if from_base and dataset == "folder" else usual_scenario)
    algorithms = _algorithms(given.get("loss", ("cls_t",)))
    losses = tuple(algorithm.name for algorithm in algorithms)
    defaults = {
        "scenario": scenario,
        **PRESETS[preset].settings_for(losses, given.get("freeze", "none"), scenario, dataset),
    }
    if "steps_per_class" in given or "epochs" in given:
        defaults |= {"epochs": None, "incremental_epochs": None}
        defaults["base_steps_per_class"] = 0 if defaults.get("base_steps_per_class") == 0 else None
    if "backbone" in given and ENCODERS[given["backbone"]].decoders != ENCODERS[defaults["backbone"]].decoders:
        raise InputError(
            f"--backbone={given['backbone']} does not fit --preset={preset}. "
            f"Use --preset={ENCODERS[given['backbone']].preset}."
        )
    if given.get("backbone", defaults["backbone"]) != defaults["backbone"]:
        defaults["pretrained"] = _similar_weights(defaults["pretrained"], given["backbone"])
    values = {**defaults, **given, **from_base, "preset": preset, "loss": losses, "algorithms": algorithms}
    if values.get("least_size") and values.get("working_size") and "working_size" not in given:
        values["working_size"] = max(values["working_size"], values["least_size"])
    values["lambda_d"] = _lambdas(values)
    values["method_settings"] = {name: values.pop(name, setting.default) for name, setting in SETTINGS.items()}
    for algorithm in algorithms:
        values |= {key: given.get(key, value) for key, value in algorithm.requires.items()}
    if from_base and values["decoder"] != from_base["decoder"]:
        raise InputError(
            f"--loss={losses[0]} needs --decoder={values['decoder']}, and --base has {from_base['decoder']}."
        )
    if values.get("decoder") == "v3":
        values.setdefault("batch_norm", "train")
        values["aspp_rates"] = values["aspp_rates"][:3]
    if "least_squares_start" not in given and not _can_start_by_least_squares(values):
        values["least_squares_start"] = None
    if values.get("base") and scenario == "joint" and not all(algorithm.takes_updates for algorithm in algorithms):
        values["scenario"] = None  # One pass over all the data.
    if not ENCODERS[values["backbone"]].imagenet and "pretrained" not in given:
        values["pretrained"] = (not from_base and ENCODERS[values["backbone"]].hub) or "none"
    for name in ("data_dir", "cache_dir", "feature_dir", "class_list", "pretrained"):
        if values.get(name) and values[name] not in ("none", "imagenet") and not str(values[name]).startswith("hf:"):
            values[name] = os.path.abspath(values[name])
    config = Config(**values)
    _check(config)
    return _without_unused(config)


def _similar_weights(of_preset: str, backbone: str) -> str:
    """Returns the default weights for a backbone other than the preset's, which the preset's file would not fit."""
    if of_preset == "none":
        return of_preset
    is_from_coco = any(of_preset == entry.coco for entry in ENCODERS.values())
    return (is_from_coco and ENCODERS[backbone].coco) or "imagenet"


def _can_start_by_least_squares(values: dict[str, Any]) -> bool:
    """Whether the last layer is all of the decoder, and has only the learned classes, each in its place."""
    is_one_layer = values.get("decoder", "v2") != "v3"
    return is_one_layer and values.get("head") == "grow" and values.get("upsampling") == "aligned"


def _without_unused(config: Config) -> Config:
    """Resets the settings that a run never reads, so that equal runs have equal configs."""
    if config.scenario == "joint" or config.only_step_0:
        config = dataclasses.replace(config, incremental_epochs=None)
        acting = tuple(algorithm for algorithm in config.algorithms if algorithm.acts_in_first_step)
        config = dataclasses.replace(
            config,
            algorithms=acting,
            loss=tuple(algorithm.name for algorithm in acting),
            lambda_d=tuple(algorithm.weight for algorithm in acting),
            freeze="none",
            incremental_lr=config.base_lr,
        )
    if not config.takes_updates:
        config = dataclasses.replace(
            config, lambda_d=(1.0,) * len(config.loss), freeze="none", incremental_lr=config.base_lr
        )
    read = {setting.name for algorithm in config.algorithms for setting in algorithm.settings}
    kept = {name: value if name in read else DEFAULTS[name] for name, value in config.method_settings.items()}
    own = [algorithm for algorithm in config.algorithms if algorithm.name not in RELEASED]
    code = tuple(fingerprint(each.loss if isinstance(each, OwnLoss) else each) for each in own)
    return dataclasses.replace(config, method_settings=kept, loss_code=code)


def _settings_of_base(given: dict[str, Any]) -> dict[str, Any]:
    path = find_model(given["base"])
    spec = read_spec(path)
    for name in ("backbone", "decoder", "least_size"):
        if given.get(name, getattr(spec, name)) != getattr(spec, name):
            raise InputError(f"--{name}={given[name]} differs from {getattr(spec, name)} in {path}; leave it out.")
    return {
        "base": os.path.abspath(path),
        "preset": ENCODERS[spec.backbone].preset,
        "backbone": spec.backbone,
        "output_stride": spec.output_stride,
        "decoder": spec.decoder,
        "aspp_rates": spec.aspp_rates,
        "working_size": given.get("working_size", spec.working_size),
        "least_size": spec.least_size,
        "upsampling": given.get("upsampling", spec.upsampling),
        "pretrained": "none",
    }


def _algorithms(losses: tuple[str | Loss, ...]) -> tuple[Algorithm, ...]:
    """Returns the code behind each name of `--loss`, and behind each `Loss` of an experiment's row."""
    own = {loss: OwnLoss(loss) for loss in losses if not isinstance(loss, str)}
    if taken := [algorithm.name for algorithm in own.values() if algorithm.name in LOSSES]:
        raise InputError(f"{taken[0]!r} names one of the package's losses. Give yours another name=.")
    names = [loss if isinstance(loss, str) else own[loss].name for loss in losses]
    flag = f"--loss={','.join(names)}"
    if not losses or any(isinstance(loss, str) and loss not in LOSSES for loss in losses):
        raise InputError(f"{flag} is not known. Choose from {', '.join(LOSSES)}; commas combine them.")
    if len(set(names)) < len(names) or ("none" in names and len(names) > 1):
        raise InputError(f"{flag}: name each loss once, and 'none' only alone.")
    algorithms = tuple(ALGORITHMS[loss] if isinstance(loss, str) else own[loss] for loss in losses if loss != "none")
    if alone := [algorithm.name for algorithm in algorithms if algorithm.stands_alone and len(names) > 1]:
        raise InputError(f"{flag}: {alone[0]} is a whole method, and does not combine with others.")
    return algorithms


def _lambdas(values: dict[str, Any]) -> tuple[float, ...]:
    losses, given = values["loss"], values.get("lambda_d")
    if given is None:
        preset, freeze = PRESETS[values["preset"]], values.get("freeze", "none")
        return tuple(preset.lambda_for(algorithm, freeze, values["scenario"]) for algorithm in values["algorithms"])
    if losses and len(given) not in (1, len(losses)):
        raise InputError(f"--lambda_d has {len(given)} values for {len(losses)} losses; give one, or one each.")
    return tuple(float(given[i % len(given)]) for i in range(len(losses)))


def _check(config: Config) -> None:
    if config.scenario is not None:
        parse_scenario(config.scenario)
    least = {"crop_size": 17, "batch_size": 1, "checkpoint_every": 1, "seed": 0}
    least |= {"steps_per_class": int(config.takes_updates), "working_size": 17, "epochs": 1, "incremental_epochs": 1}
    least |= {"base_steps_per_class": 0, "images_per_class": 1, "least_size": 17, "least_squares_start": 1}
    for name, bound in least.items():
        if getattr(config, name) is not None and getattr(config, name) < bound:
            raise InputError(f"--{name}={getattr(config, name)} must be at least {bound}.")
    if config.decoder not in ENCODERS[config.backbone].decoders:
        fitting = " or ".join(ENCODERS[config.backbone].decoders)
        raise InputError(f"--backbone={config.backbone} takes --decoder={fitting}, not {config.decoder}.")
    if config.decoder == "linear" and config.batch_norm == "train":
        raise InputError(f"--backbone={config.backbone} has no batch norm. Leave --batch_norm out.")
    if config.least_size and config.decoder != "linear":
        raise InputError(f"--least_size is for --preset=dino; --backbone={config.backbone} never enlarges an image.")
    if config.least_size and config.least_size > min(config.working_size or WHOLE_SIDE, WHOLE_SIDE):
        raise InputError(f"--least_size={config.least_size} must be at most {WHOLE_SIDE}, and at most --working_size.")
    if config.base_steps_per_class == 0 and (config.head, config.upsampling) != ("grow", "aligned") and not config.base:
        raise InputError(
            "--base_steps_per_class=0 fits step 0 by least squares, which needs --head=grow and --upsampling=aligned."
        )
    if config.least_squares_start and not _can_start_by_least_squares(config.flat()):
        raise InputError("--least_squares_start needs --head=grow and --upsampling=aligned, and not --decoder=v3.")
    if config.epochs and config.base_steps_per_class:
        raise InputError("--base_steps_per_class needs --steps_per_class too, where this run counts in --epochs.")
    for name in ("object_crops", "warmup"):
        if not 0 <= getattr(config, name) <= 1:
            raise InputError(f"--{name}={getattr(config, name)} must be a share, from 0 to 1.")
    for name, recipe in (("object_crops", "paper"), ("warmup", "later"), ("decoder_lr_factor", "later")):
        if getattr(config, name) != DEFAULTS[name] and config.recipe != recipe:
            raise InputError(f"--{name} needs --recipe={recipe}.")
    if config.batch_norm == "train" and config.decoder == "v3" and config.batch_size == 1:
        raise InputError(
            "DeepLab-v3 normalises each image's mean feature by the batch, so --batch_size=1 cannot train it."
        )
    for name in ("base_lr", "incremental_lr", "decoder_lr_factor"):
        if not 0 < getattr(config, name) < math.inf:
            raise InputError(f"--{name}={getattr(config, name)} must be a positive number.")
    if not all(0 <= weight < math.inf for weight in config.lambda_d):
        raise InputError(f"--lambda_d={config.lambda_d} must be zero or more.")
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
    if config.base and config.scenario == "joint":
        raise InputError("--scenario=joint has only step 0, which --base skips; leave one of them out.")
