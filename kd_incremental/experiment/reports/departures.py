"""How a stored run departs from the published ones, which decides whether their numbers may be compared."""

import json
from pathlib import Path
from typing import Any

from kd_incremental.core.paper import COCO_CHECKPOINT
from kd_incremental.data.config import READING_FLAGS
from kd_incremental.methods import ALGORITHMS, SETTINGS
from kd_incremental.settings.completion import make_config
from kd_incremental.settings.config import DEFAULTS, INCIDENTAL, INPUT_PATHS, Config
from kd_incremental.settings.presets import PRESETS

# The number of images in each split of the whole data set.
_FULL_SIZES = {
    "voc": {"train": 10582, "val": 1449},
    "msrc": {"train": 335, "val": 256},
    "camvid": {"train": 468, "val": 233},
    "ade20k": {"train": 20210, "val": 2000},
}
# The settings that say which row of which table a run is. No value of them is a departure.
_TASK = ["dataset", "scenario", "order", "protocol", "only_step_0", "freeze"]
_TASK += [name for name, setting in SETTINGS.items() if setting.changes_row]
# The settings that are left out of the plain comparison: they do not matter, or have a check of their own.
_NEVER_COMPARED = (*INCIDENTAL, *INPUT_PATHS, *READING_FLAGS, "seed", "preset", "loss", "loss_code", "lambda_d")
# By preset, the settings for which no value is published.
_UNPUBLISHED = {"paper": ("temperature",), "later": ("precision", "tf32", "steps_per_class")}
# The losses whose lambda the paper's authors published. For the others, any value but 0 counts as theirs.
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
    found = _other_settings(settings, published, preset) + _other_lambdas(settings, published, preset)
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
    algorithms = [ALGORITHMS[name] for name in settings["loss"] if name in ALGORITHMS]
    decoder = PRESETS[preset].settings.get("decoder", DEFAULTS["decoder"])
    possible_losses = tuple(algorithm.name for algorithm in algorithms if decoder in algorithm.decoders)
    return make_config(preset=preset, loss=possible_losses or ("none",), **task)


def _other_settings(settings: dict[str, Any], published: Config, preset: str) -> list[str]:
    """Returns "NAME=VALUE" for each stored setting that differs from the published one."""
    ignored = [*_NEVER_COMPARED, *_UNPUBLISHED[preset]]
    has_only_step_0 = not settings["base"] and (settings["only_step_0"] or settings["scenario"] == "joint")
    if has_only_step_0:
        ignored.append("incremental_lr")
        if settings["base_steps_per_class"] is not None:
            ignored.append("steps_per_class")
    expected = json.loads(json.dumps(published.flat()))  # As it would be stored, with lists for tuples.
    return [f"{name}={settings[name]}" for name in expected if name not in ignored and settings[name] != expected[name]]


def _other_lambdas(settings: dict[str, Any], published: Config, preset: str) -> list[str]:
    """Returns a departure for each loss whose weight is 0, or is not its published one."""
    expected = dict(zip(published.loss, published.lambda_d, strict=True))
    with_published_lambda = _PUBLISHED_LAMBDAS if preset == "paper" else tuple(expected)
    found = []
    for loss, weight in zip(settings["loss"], settings["lambda_d"], strict=True):
        if weight == 0 or (loss in with_published_lambda and weight != expected[loss]):
            found.append(f"lambda_d={weight:g} for {loss}")
    return found


def _has_published_start(config: dict[str, Any], preset: str, imagenet: bool) -> bool:
    """Returns whether a run started from the kind of weights that the published one did.

    ImageNet weights have many names, so any weights that are not known to be MSCOCO's count as ImageNet's.
    """
    start = starting_weights(config)
    if start == "none":
        return False
    if preset == "later":
        return "/detr-" not in start
    is_authors_checkpoint = start.startswith(Path(COCO_CHECKPOINT).name)
    return not is_authors_checkpoint if imagenet else is_authors_checkpoint


def starting_weights(config: dict[str, Any]) -> str:
    """Returns a short name of the weights that a stored run's encoder started from."""
    on_the_hub = config.get("versions", {}).get("pretrained")
    if on_the_hub:
        name, _, _revision = on_the_hub.partition("@")
        return name
    return Path(config["settings"]["pretrained"]).name


def weights_notes(config: dict[str, Any]) -> list[str]:
    """Returns a sentence for a caption if a stored run asked for the authors' checkpoint and got a stand-in."""
    asked_for = Path(config["settings"]["pretrained"]).name
    if asked_for != Path(COCO_CHECKPOINT).name or starting_weights(config) == asked_for:
        return []
    return [f"It started from the MSCOCO ResNet-101 of {starting_weights(config)}, NOT the authors' checkpoint."]


def data_notes(settings: dict[str, Any], images: dict[str, int]) -> list[str]:
    """Returns the sentences that a caption needs about a run's data and how it was scored.

    Args:
        settings: The run's settings, by flag name.
        images: The number of images in each split that was read, such as {"train": 1464, "val": 1449}.
    """
    notes = []
    full = _FULL_SIZES.get(settings["dataset"], images)
    differing = [f"{count} {split} images of {full[split]}" for split, count in images.items() if count != full[split]]
    if settings["holdout"] and settings["dataset"] in _FULL_SIZES:
        notes.append("Scored on held-out training images, NOT the paper's.")
    elif differing:
        notes.append(f"NOT the paper's data: {', '.join(differing)}.")
    if settings["eval_background"] == "void":
        notes.append("The background (ADE20K's value 0) is left out of the scores.")
    elif settings["dataset"] == "ade20k":
        notes.append("ADE20K's value 0 is scored as a class; --eval_background=void leaves it out.")
    return notes
