"""From the flags that a user gave to a whole, checked config.

A setting comes from the first of these that has it: the `--base` model, the user, the method, the preset.
"""

import dataclasses
import os
from typing import Any

from kd_incremental.core.errors import InputError
from kd_incremental.core.imaging import Imaging
from kd_incremental.core.model_spec import find_model, read_spec
from kd_incremental.data.datasets import DATASETS
from kd_incremental.distillation.algorithm import Algorithm
from kd_incremental.distillation.loss import Loss
from kd_incremental.methods import ALGORITHMS, RELEASED, SETTINGS
from kd_incremental.methods.fingerprint import fingerprint
from kd_incremental.methods.own import OwnLoss
from kd_incremental.models.encoders import ENCODERS
from kd_incremental.settings.checks import can_start_by_least_squares, check
from kd_incremental.settings.config import CHOICES, DEFAULTS, LOSSES, Config
from kd_incremental.settings.presets import PRESETS

_PATHS = ("data_dir", "cache_dir", "feature_dir", "class_list", "pretrained")


def make_config(read_base: bool = True, **given: Any) -> Config:
    """Returns the config for the settings that a user chose. Raises InputError about one that cannot work.

    A `base` model decides the architecture, unless `read_base` is off because it is not trained yet.
    """
    for name, choices in CHOICES.items():
        if given.get(name, choices[0]) not in choices:
            raise InputError(f"--{name}={given[name]} is not one of {', '.join(choices)}.")
    of_base = _settings_of_base(given) if given.get("base") and read_base else {}
    algorithms = _algorithms(given.get("loss", ("cls_t",)))
    of_method = {name: value for algorithm in algorithms for name, value in algorithm.requires.items()}
    of_preset = _settings_of_preset(given, of_base, algorithms)
    values = of_preset | of_method | given | of_base
    values |= {"preset": of_preset["preset"], "algorithms": algorithms}
    values["loss"] = tuple(algorithm.name for algorithm in algorithms)
    if of_base and of_method.get("decoder", of_base["decoder"]) != of_base["decoder"]:
        raise InputError(
            f"--loss={values['loss'][0]} needs --decoder={of_method['decoder']}, and --base has {of_base['decoder']}."
        )
    if "upsampling" in of_method:  # The one part of a base's architecture that a method may change.
        values["upsampling"] = given.get("upsampling", of_method["upsampling"])
    _derive_the_rest(values, given)
    config = Config(**values)
    check(config)
    return _without_unused(config)


def _settings_of_preset(
    given: dict[str, Any], of_base: dict[str, Any], algorithms: tuple[Algorithm, ...]
) -> dict[str, Any]:
    """Returns the preset's name and values for this run, without those that the user's flags make unfit."""
    dataset = given.get("dataset", "shapes")
    name = given.get("preset") or of_base.get("preset") or ("tiny" if dataset == "shapes" else "paper")
    _, usual_scenario = DATASETS[dataset]
    scenario = given.get("scenario", None if of_base and dataset == "folder" else usual_scenario)
    losses = [algorithm.name for algorithm in algorithms] or ["none"]
    overrides = [PRESETS[name].overrides_for(loss, given.get("freeze", "none"), scenario, dataset) for loss in losses]

    values = {**PRESETS[name].settings, "preset": name, "scenario": scenario}
    for of_loss in reversed(overrides):  # So a combination of losses takes the first one's rate.
        values |= of_loss
    weights = zip(algorithms, overrides, strict=False)
    values["lambda_d"] = tuple(of_loss.get("lambda_d", algorithm.weight) for algorithm, of_loss in weights)

    if "steps_per_class" in given or "epochs" in given:  # The user's length then holds for every step.
        values |= {"epochs": None, "incremental_epochs": None}
        if values.get("base_steps_per_class") != 0:
            values["base_steps_per_class"] = None
    if (backbone := given.get("backbone", values["backbone"])) != values["backbone"]:
        if ENCODERS[backbone].decoders != ENCODERS[values["backbone"]].decoders:
            raise InputError(
                f"--backbone={backbone} does not fit --preset={name}. Use --preset={ENCODERS[backbone].preset}."
            )
        values["pretrained"] = _similar_weights(values["pretrained"], backbone)
    return values


def _derive_the_rest(values: dict[str, Any], given: dict[str, Any]) -> None:
    """Sets, in `values`, the settings that follow from the others."""
    values["lambda_d"] = _one_for_each_loss(values["lambda_d"], len(values["loss"]))
    values["method_settings"] = {name: values.pop(name, setting.default) for name, setting in SETTINGS.items()}
    if values.get("least_size") and values.get("working_size") and "working_size" not in given:
        values["working_size"] = max(values["working_size"], values["least_size"])
    if values.get("decoder") == "v3":
        values.setdefault("batch_norm", "train")
        values["aspp_rates"] = values["aspp_rates"][:3]
    if "least_squares_start" not in given and not can_start_by_least_squares(values):
        values["least_squares_start"] = None
    is_ridge = not all(algorithm.takes_updates for algorithm in values["algorithms"])
    if is_ridge and values.get("base") and values["scenario"] == "joint":
        values["scenario"] = None  # One pass over all the data.
    for name in _PATHS:
        if values.get(name) and values[name] not in ("none", "imagenet") and not str(values[name]).startswith("hf:"):
            values[name] = os.path.abspath(values[name])


def _one_for_each_loss(lambdas: tuple[float, ...], losses: int) -> tuple[float, ...]:
    if losses and len(lambdas) not in (1, losses):
        raise InputError(f"--lambda_d has {len(lambdas)} values for {losses} losses; give one, or one each.")
    return tuple(float(lambdas[place % len(lambdas)]) for place in range(losses))


def _similar_weights(of_preset: str, backbone: str) -> str:
    """Returns the default weights for a backbone other than the preset's, which the preset's file would not fit."""
    if not ENCODERS[backbone].imagenet:
        return ENCODERS[backbone].hub or "none"
    if of_preset == "none":
        return of_preset
    is_from_coco = any(of_preset == entry.coco for entry in ENCODERS.values())
    return (is_from_coco and ENCODERS[backbone].coco) or "imagenet"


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
    for name in ("backbone", "decoder", "least_size", "pixel_stage"):
        if given.get(name, getattr(spec, name)) != getattr(spec, name):
            raise InputError(f"--{name}={given[name]} differs from {getattr(spec, name)} in {path}; leave it out.")
    imaging = Imaging.checked(given.get("intensity"), given.get("bands")).filled_from(spec.imaging)
    return {
        **imaging._asdict(),
        "base": os.path.abspath(path),
        "preset": ENCODERS[spec.backbone].preset,
        "backbone": spec.backbone,
        "output_stride": spec.output_stride,
        "decoder": spec.decoder,
        "aspp_rates": spec.aspp_rates,
        "working_size": given.get("working_size", spec.working_size),
        "least_size": spec.least_size,
        "pixel_stage": bool(spec.pixel_stage),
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
