"""The Keras network of a taught model: starting one, and giving it a state's classes and weights."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from kd_incremental.core.arrays import SavedState
from kd_incremental.core.classes import Class, numbered
from kd_incremental.core.errors import InputError
from kd_incremental.core.model_spec import ModelSpec, find_model
from kd_incremental.learner.state import State
from kd_incremental.models.encoders import ENCODERS
from kd_incremental.models.keras_file import build_network, load_model
from kd_incremental.models.network import Network
from kd_incremental.models.weights import read_pretrained
from kd_incremental.ridge.statistics import STATE_NAME, Statistics

_BACKBONE = "dinov2_small"


def fresh(working_size: int, pretrained: str | None) -> tuple[Network, State]:
    """DINOv2, which knows no class yet."""
    entry = ENCODERS[_BACKBONE]
    weights = read_pretrained(str(pretrained or entry.hub), _BACKBONE)
    geometry = {
        "output_stride": entry.stride,
        "aspp_rates": (),
        "channels": numbered(["background"]),
        "step_sizes": (1,),
    }
    spec = ModelSpec(backbone=_BACKBONE, style=weights.style, decoder="linear", upsampling="half_pixel", **geometry)  # type: ignore[arg-type]
    network = build_network(dataclasses.replace(spec, working_size=working_size, presence_power=entry.presence_power))
    weights.load_into(network.encoder)
    return network, State((), Statistics.empty(network.linear_width), np.zeros((network.linear_width, 0)))


def from_base(base: Path, working_size: int | None) -> tuple[Network, State]:
    """A trained step, with the head that its sums give."""
    file = find_model(base)
    network = load_model(file)
    saved = SavedState.beside(file, STATE_NAME)
    if saved.arrays is None:
        raise InputError(
            f"There are no sums at {saved.file}, and they are what keeps the old classes. Make them once from the old "
            f"training data: train --base={base} --loss=ridge --dataset=folder --data_dir=OLD_DATA. Then use that step."
        )
    sums = Statistics.read(saved, network)
    network = network.aligned()
    network.spec = dataclasses.replace(network.spec, working_size=working_size or network.spec.working_size)
    line = f"started from {'/'.join(file.resolve().parent.parts[-2:])}"
    return network, State((), sums, np.zeros(0)).changed(network.spec.classes, sums, network.ridge_constants, line)


def with_head(network: Network, classes: Sequence[Class], weights: np.ndarray | None = None) -> Network:
    changes = {"channels": tuple(classes), "step_sizes": (len(classes),), "train_images": None, "updates": None}
    model = network.with_new_head(dataclasses.replace(network.spec, **changes))  # type: ignore[arg-type]
    if weights is not None:
        if len(weights) != model.linear_width:
            raise InputError("The model's state belongs to another network.keras. Copy a model's whole folder.")
        model.set_linear(weights)
    return model
