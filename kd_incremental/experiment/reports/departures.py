"""Whether a run's numbers may be compared with the paper's."""

import json
from pathlib import Path
from typing import Any

from kd_incremental.core.paper import COCO_CHECKPOINT
from kd_incremental.data.config import READING_FLAGS
from kd_incremental.methods import ALGORITHMS, SETTINGS
from kd_incremental.settings.completion import make_config
from kd_incremental.settings.config import DEFAULTS, INCIDENTAL, INPUT_PATHS, Config
from kd_incremental.settings.presets import PRESETS

_FULL_SIZES = {
    "voc": {"train": 10582, "val": 1449},
    "msrc": {"train": 335, "val": 256},
    "camvid": {"train": 468, "val": 233},
    "ade20k": {"train": 20210, "val": 2000},
}
# What says which row of which table a run is, and so is no departure from any.
_TASK = ["dataset", "scenario", "order", "protocol", "only_step_0", "freeze"]
_TASK += [name for name, setting in SETTINGS.items() if setting.changes_row]
_NEVER_COMPARED = (*INCIDENTAL, *INPUT_PATHS, *READING_FLAGS, "seed", "preset", "loss", "loss_code", "lambda_d")
_UNPUBLISHED = {"paper": ("temperature",), "later": ("precision", "tf32", "steps_per_class")}
# The paper's authors published no other lambda, so any value of the others is at its settings.
_PUBLISHED_LAMBDAS = ("cls", "enc")


def departures(config: dict[str, Any], preset: str, imagenet: bool | None) -> list[str]:
    """Returns each way in which a stored run differs from the published ones, such as "crop_size=161".

    Args:
        config: What the run's config.json holds.
        preset: The one that has the published settings: "paper" or "later".
        imagenet: Whether the table wants this step 0 to start from ImageNet. None for a run that starts from a base.
    """
    settings = config["settings"]
    published = _same_row_under(preset, settings)
    free = [*_NEVER_COMPARED, *_UNPUBLISHED[preset]]
    if not settings["base"] and (settings["only_step_0"] or settings["scenario"] == "joint"):
        free.append("incremental_lr")  # It has no incremental step.
    expected = json.loads(json.dumps(published.flat()))
    found = [f"{name}={settings[name]}" for name in expected if name not in free and settings[name] != expected[name]]

    lambdas = dict(zip(published.loss, published.lambda_d, strict=True))
    for loss, weight in zip(settings["loss"], settings["lambda_d"], strict=True):
        is_published = loss in (_PUBLISHED_LAMBDAS if preset == "paper" else lambdas)
        if weight == 0 or (is_published and weight != lambdas[loss]):
            found.append(f"lambda_d={weight:g} for {loss}")
    if imagenet is not None and not _has_published_start(config, preset, imagenet):
        found.append(f"pretrained={starting_weights(config)}")
    if config["images"] != _FULL_SIZES.get(settings["dataset"]):
        found.append("{train} training and {val} evaluation images".format(**config["images"]))
    return found


def _same_row_under(preset: str, settings: dict[str, Any]) -> Config:
    """Returns the config that a preset gives the task and the method of a stored run."""
    task: dict[str, Any] = {
        name: tuple(settings[name]) if isinstance(settings[name], list) else settings[name] for name in _TASK
    }
    losses = [ALGORITHMS[name] for name in settings["loss"] if name in ALGORITHMS]
    decoder = PRESETS[preset].settings.get("decoder", DEFAULTS["decoder"])
    fitting = tuple(algorithm.name for algorithm in losses if decoder in algorithm.decoders)
    return make_config(preset=preset, loss=fitting or ("none",), **task)


def _has_published_start(config: dict[str, Any], preset: str, imagenet: bool) -> bool:
    start = starting_weights(config)
    if preset == "later":
        return start != "none" and "/detr-" not in start  # ImageNet weights have many names.
    return start != "none" and start.startswith(Path(COCO_CHECKPOINT).name) != imagenet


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
    notes = []
    full = _FULL_SIZES.get(settings["dataset"], images)
    if settings["holdout"] and settings["dataset"] in _FULL_SIZES:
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
