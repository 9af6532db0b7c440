"""Our model and `train_step` against recordings of the authors' code, on whatever device is in use."""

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

TOLERANCES = {"outputs": 1e-4, "losses": 1e-4, "changes": 1e-2}
# Each recording's loss and freezing.
UPDATES = {
    "finetune": ("none", "none"),
    "cls": ("cls", "none"),
    "enc": ("enc", "none"),
    "frozen_cls": ("cls", "encoder"),
}


def paper_model(tensors: Arrays, step_sizes: tuple[int, ...]) -> DeepLab:
    channels = numbered(f"class {number}" for number in range(21))
    model = DeepLab(ModelSpec(style="original", channels=channels, step_sizes=step_sizes, **NETWORK))
    load_deeplab(model, tensors, "the recording")
    return model


def tensors_of(model: DeepLab) -> Arrays:
    tensors = {
        name: weight.numpy()
        for key, conv in model.encoder.convs.items()
        for name, weight in zip(original_names(key), conv.weights, strict=True)
    }
    for kind, stacked in zip(("weights", "biases"), model.aspp.get_weights(), strict=True):
        tensors |= {f"fc1_voc12_c{branch}/{kind}": value for branch, value in enumerate(stacked)}
    return tensors


def _error(ours: Any, recorded: Any) -> float:
    """Relative, in the Euclidean norm. What was recorded as zero must be zero, and NaN is infinitely wrong."""
    distance = np.linalg.norm(np.subtract(ours, recorded, dtype=np.float64))
    size = np.linalg.norm(recorded)
    return 0.0 if distance == 0 else float(distance / size) if size and np.isfinite(distance) else np.inf


class Recordings:
    """Each method returns the largest error of each kind in `TOLERANCES` that it covers."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        seeded = runpy.run_path(str(folder / "seeded.py"))
        self.batch = seeded["batch"]
        self._names = list(seeded["SHAPES"])
        self.weights, self._pair = (functools.cache(seeded[name]) for name in ("weights", "teacher_and_student"))

    def forward_errors(self, model: DeepLab) -> dict[str, float]:
        """`model` must have `weights(1)`."""
        recorded = np.load(self._folder / "forward.npz")
        errors = []
        for height, width in ((97, 97), (210, 236)):
            features = model.features(tf.constant(self.batch(1, 1, height, width)[0]))
            ours = {
                "features_first_8": features["encoder"][..., :8],
                "aspp_sum": sum(features[name] for name in BRANCHES),
                "logits_every_5th": features["logits"][:, ::5, ::5],
            }
            errors += [_error(np.squeeze(v), np.squeeze(recorded[f"{height}x{width}/{k}"])) for k, v in ours.items()]
        return {"outputs": max(errors)}

    def update_errors(self, name: str, losses: Sequence[Loss]) -> dict[str, float]:
        """Takes the three updates of the recording `name`, with the `paper` preset's own `losses` for that method."""
        recorded = np.load(self._folder / f"{name}.npz")
        loss, frozen = UPDATES[name]
        taught, start = self._pair(1)
        if frozen != "none":
            start = {key: (start if key.startswith("fc1") else taught)[key] for key in start}
        student = paper_model(start, (20, 1))
        freeze(student.encoder, frozen)
        distiller = Distiller(student, paper_model(taught, (20,)), losses, weight_decay=0.05 * (frozen == "none"))
        distiller.compile(Momentum(polynomial_decay(2e-4, 3)))
        distiller.optimizer.build(student.trainable_variables)
        update = trace_update(distiller, tf.distribute.get_strategy())
        logs = [update(self.batch(1 + i, 2, 97, 97)) for i in range(3)]

        terms = {"cross_entropy": "cross_entropy", **({loss: "distillation"} if losses else {})}
        values = [(log[ours], recorded[theirs][i]) for i, log in enumerate(logs) for ours, theirs in terms.items()]
        moved = {key: value - start[key] for key, value in tensors_of(student).items()}
        changes = [*zip((np.linalg.norm(moved[key]) for key in self._names), recorded["change_norms"], strict=True)]
        changes += [
            (moved[key.removeprefix("change/")], recorded[key]) for key in recorded if key.startswith("change/")
        ]
        return {"losses": max(_error(*pair) for pair in values), "changes": max(_error(*pair) for pair in changes)}
