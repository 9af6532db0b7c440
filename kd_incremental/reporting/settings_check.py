"""Whether a run's numbers may be compared with the paper's."""

import json
from pathlib import Path
from typing import Any

from kd_incremental.core.paper import COCO_CHECKPOINT
from kd_incremental.methods import ALGORITHMS
from kd_incremental.settings.completion import make_config
from kd_incremental.settings.config import INCIDENTAL, INPUT_PATHS
from kd_incremental.settings.presets import PRESETS

_PAPER = PRESETS["paper"]
_SCHEDULE = ("backbone", "crop_size", "batch_size", "steps_per_class", "base_lr")
_IMAGES = {"voc": {"train": 10582, "val": 1449}, "msrc": {"train": 335, "val": 256}}
_IMAGES["camvid"] = {"train": 468, "val": 233}
_IMAGES["ade20k"] = {"train": 20210, "val": 2000}
# The authors published no other weights, so any value of the others is at the paper's settings.
_PUBLISHED_LAMBDAS = ("cls", "enc")


def departures(config: dict[str, Any], imagenet: bool | None) -> list[str]:
    """How a stored config differs from the paper. `imagenet` is None for a run that starts from a base."""
    settings = config["settings"]
    expected = {name: _PAPER.settings[name] for name in (*_SCHEDULE, "distill_pixels")}
    expected |= {"head": "full", "holdout": False, "eval_images": "seen", "precision": "float32"}
    expected |= {"eval_background": "class", "upsampling": "original", "mirror": True, "tf32": False}
    expected |= {"decoder": "v2", "batch_norm": "fixed", "recipe": "paper", "epochs": None, "incremental_epochs": None}
    expected |= {"eval_later": "void", "eval_crop": 0, "working_size": None, "object_crops": 0}
    expected |= {"base_steps_per_class": None, "images_per_class": None, "least_squares_start": None}
    if imagenet is None:
        expected["incremental_lr"] = _PAPER.settings["incremental_lr"]
    found = [f"{name}={settings[name]}" for name, value in expected.items() if settings[name] != value]
    found += [
        f"lambda_d={weight:g} for {loss}"
        for loss, weight in zip(settings["loss"], settings["lambda_d"], strict=True)
        if weight == 0 or (loss in _PUBLISHED_LAMBDAS and weight != _PAPER.lambda_for(ALGORITHMS[loss], "none", None))
    ]
    start = starting_weights(config)
    if imagenet is not None and (start == "none" or start.startswith(Path(COCO_CHECKPOINT).name) == imagenet):
        found.append(f"pretrained={start}")
    if config["images"] != _IMAGES.get(settings["dataset"]):
        found.append("{train} training and {val} evaluation images".format(**config["images"]))
    return found


def starting_weights(config: dict[str, Any]) -> str:
    """Returns a short name of the weights that a stored run's encoder started from."""
    on_the_hub = config.get("versions", {}).get("pretrained")
    return on_the_hub.partition("@")[0] if on_the_hub else Path(config["settings"]["pretrained"]).name


def weights_notes(config: dict[str, Any]) -> list[str]:
    """Returns what any table must say about a stored run's starting weights."""
    asked_for = Path(config["settings"]["pretrained"]).name
    if asked_for != Path(COCO_CHECKPOINT).name or starting_weights(config) == asked_for:
        return []
    return [f"It started from the MSCOCO ResNet-101 of {starting_weights(config)}, NOT the authors' checkpoint."]


def data_notes(settings: dict[str, Any], images: dict[str, int]) -> list[str]:
    """What any table must say about its data. `images` counts the splits that were read."""
    notes, full = [], _IMAGES.get(settings["dataset"], images)
    if settings["holdout"] and settings["dataset"] in _IMAGES:
        notes.append("Scored on held-out training images, NOT the paper's.")
    elif differing := [
        f"{count} {split} images of {full[split]}" for split, count in images.items() if count != full[split]
    ]:
        notes.append(f"NOT the paper's data: {', '.join(differing)}.")
    if settings["eval_background"] == "void":
        notes.append("The background (ADE20K's value 0) is left out of the scores.")
    elif settings["dataset"] == "ade20k":
        notes.append("ADE20K's value 0 is scored as a class; --eval_background=void leaves it out.")
    return notes


def departures_from_later_work(config: dict[str, Any], imagenet: bool | None) -> list[str]:
    """As `departures`, against the `later` preset. That names one weights file, so any but `none` passes."""
    settings = config["settings"]
    task = {name: settings[name] for name in ("dataset", "scenario", "protocol", "only_step_0")}
    known = tuple(name for name in settings["loss"] if name in ALGORITHMS)
    expected = make_config(preset="later", loss=known or ("none",), **task).flat()
    free = [*INCIDENTAL, *INPUT_PATHS, "seed", "preset", "precision", "tf32", "steps_per_class"]
    if settings["loss_code"]:  # A researcher's own loss has no published weight.
        free += ["loss", "loss_code", "lambda_d"]
    found = [
        f"{name}={settings[name]}"
        for name, value in json.loads(json.dumps(expected)).items()
        if name not in free and settings[name] != value
    ]
    if imagenet is not None and settings["pretrained"] == "none":
        found.append("pretrained=none")
    return found if config["images"] == _IMAGES.get(settings["dataset"]) else [*found, "other images"]
