"""Comparing our model and `train_step` with recordings of the authors' code, on whatever device is in use.

The recordings were made from seeded weights and batches, which `seeded.py` in their folder draws again.
"""

import functools
import runpy
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf

from kd_incremental.core.arrays import Arrays
from kd_incremental.core.classes import numbered
from kd_incremental.core.model_spec import BRANCHES, ModelSpec
from kd_incremental.core.paper import NETWORK
from kd_incremental.distillation.distiller import Distiller
from kd_incremental.distillation.freezing import freeze
from kd_incremental.distillation.loss import Loss
from kd_incremental.distillation.optimizer import Momentum, polynomial_decay
from kd_incremental.distillation.update import trace_update
from kd_incremental.models.deeplab.conversion import load_deeplab
from kd_incremental.models.deeplab.model import DeepLab
from kd_incremental.models.encoders.resnet import original_names

# The largest relative errors that pass: of the network's outputs, of the losses, and of the changes to the weights.
TOLERANCES = {"outputs": 1e-4, "losses": 1e-4, "changes": 1e-2}
# The `--loss` and the `--freeze` of each recording of updates.
UPDATES = {
    "finetune": ("none", "none"),
    "cls": ("cls", "none"),
    "enc": ("enc", "none"),
    "frozen_cls": ("cls", "encoder"),
}
# The settings that the recordings were made with.
_UPDATE_COUNT = 3
_LEARNING_RATE = 2e-4
_WEIGHT_DECAY = 0.05
_BATCH_SIZE = 2
_CROP_SIZE = 97
_FORWARD_SIZES = ((97, 97), (210, 236))


def paper_model(tensors: Arrays, step_sizes: tuple[int, ...]) -> DeepLab:
    """Builds the paper's DeepLab-v2, with 21 channels.

    Args:
        tensors: All its weights, under their names in the authors' checkpoints.
        step_sizes: How many classes each step so far has added.

    Returns:
        The model, with those weights.
    """
    channels = numbered(f"class {number}" for number in range(21))
    model = DeepLab(ModelSpec(style="original", channels=channels, step_sizes=step_sizes, **NETWORK))
    load_deeplab(model, tensors, "the recording")
    return model


def tensors_of(model: DeepLab) -> Arrays:
    """Returns all weights of a `paper_model`, under their names in the authors' checkpoints."""
    tensors = {}
    for key, conv in model.encoder.convs.items():
        for name, weight in zip(original_names(key), conv.weights, strict=True):
            tensors[name] = weight.numpy()
    for kind, stacked in zip(("weights", "biases"), model.aspp.get_weights(), strict=True):
        for branch, value in enumerate(stacked):
            tensors[f"fc1_voc12_c{branch}/{kind}"] = value
    return tensors


def _relative_error(ours: Any, recorded: Any) -> float:
    """Returns the Euclidean distance between the two, over the norm of `recorded`.

    The error is infinite for NaN, and for anything but zero where zero was recorded.
    """
    distance = np.linalg.norm(np.subtract(ours, recorded, dtype=np.float64))
    size = np.linalg.norm(recorded)
    if distance == 0:
        return 0.0
    if size == 0 or not np.isfinite(distance):
        return np.inf
    return float(distance / size)


class Recordings:
    """The recordings of the authors' code, and our errors against them.

    Args:
        folder: Holds the recordings as `.npz` files, and `seeded.py`.

    Attributes:
        batch: A function from (seed, batch size, height, width) to seeded images and labels.
        weights: A function from a seed to the weights of a whole network.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        seeded = runpy.run_path(str(folder / "seeded.py"))
        self.batch = seeded["batch"]
        self.weights = functools.cache(seeded["weights"])
        self._teacher_and_student = functools.cache(seeded["teacher_and_student"])
        self._tensor_names = list(seeded["SHAPES"])

    def forward_errors(self, model: DeepLab) -> dict[str, float]:
        """Compares a model's features and logits with the recorded ones, on images of two sizes.

        Args:
            model: A `paper_model` with the weights `self.weights(1)`.

        Returns:
            The largest relative error, under "outputs".
        """
        recorded = np.load(self._folder / "forward.npz")
        errors = []
        for height, width in _FORWARD_SIZES:
            images, _ = self.batch(1, 1, height, width)
            features = model.features(tf.constant(images))
            outputs = {
                "features_first_8": features["encoder"][..., :8],
                "aspp_sum": sum(features[name] for name in BRANCHES),
                "logits_every_5th": features["logits"][:, ::5, ::5],
            }
            for name, output in outputs.items():
                expected = recorded[f"{height}x{width}/{name}"]
                errors.append(_relative_error(np.squeeze(output), np.squeeze(expected)))
        return {"outputs": max(errors)}

    def update_errors(self, name: str, losses: Sequence[Loss]) -> dict[str, float]:
        """Takes the three updates of a recording, and compares their losses and what they do to the weights.

        Args:
            name: A key of `UPDATES`.
            losses: The losses that the `paper` preset gives to that recording's method.

        Returns:
            The largest relative errors, under "losses" and "changes".
        """
        recorded = np.load(self._folder / f"{name}.npz")
        loss_name, scheme = UPDATES[name]
        teacher_tensors, start = self._teacher_and_student(1)
        is_frozen = scheme != "none"
        if is_frozen:  # A frozen encoder is the teacher's, so only the decoder starts from other weights.
            start = {key: start[key] if key.startswith("fc1") else teacher_tensors[key] for key in start}

        student = paper_model(start, (20, 1))
        freeze(student.encoder, scheme)
        teacher = paper_model(teacher_tensors, (20,))
        distiller = Distiller(student, teacher, losses, weight_decay=0.0 if is_frozen else _WEIGHT_DECAY)
        logs = self._take_updates(distiller)

        loss_errors = []
        for number, log in enumerate(logs):
            loss_errors.append(_relative_error(log["cross_entropy"], recorded["cross_entropy"][number]))
            if losses:
                loss_errors.append(_relative_error(log[loss_name], recorded["distillation"][number]))
        changes = {key: value - start[key] for key, value in tensors_of(student).items()}
        return {"losses": max(loss_errors), "changes": self._change_error(changes, recorded)}

    def _take_updates(self, distiller: Distiller) -> list[dict[str, tf.Tensor]]:
        """Trains on the recordings' batches with their optimiser, and returns the logs of each update."""
        distiller.compile(Momentum(polynomial_decay(_LEARNING_RATE, _UPDATE_COUNT)))
        distiller.optimizer.build(distiller.student.trainable_variables)
        update = trace_update(distiller, tf.distribute.get_strategy())
        seeds = range(1, 1 + _UPDATE_COUNT)
        return [update(self.batch(seed, _BATCH_SIZE, _CROP_SIZE, _CROP_SIZE)) for seed in seeds]

    def _change_error(self, changes: Arrays, recorded: Arrays) -> float:
        """Returns the largest relative error of the changes to the weights.

        A recording holds the norm of every tensor's change, and the whole change of a few.
        """
        errors = []
        for name, recorded_norm in zip(self._tensor_names, recorded["change_norms"], strict=True):
            errors.append(_relative_error(np.linalg.norm(changes[name]), recorded_norm))
        for key in recorded:
            if key.startswith("change/"):
                errors.append(_relative_error(changes[key.removeprefix("change/")], recorded[key]))
        return max(errors)
