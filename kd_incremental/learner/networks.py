"""The Keras network of a model that `learn` made: starting one, and giving it a state's classes and weights."""

import contextlib
import dataclasses
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from kd_incremental.core.arrays import SavedState
from kd_incremental.core.classes import Class, numbered
from kd_incremental.core.errors import InputError
from kd_incremental.core.feature_cache import FeatureCache, RecentFeatures
from kd_incremental.core.model_spec import ModelSpec, find_model
from kd_incremental.learner.scale import Scale
from kd_incremental.learner.state import State
from kd_incremental.models.encoders import ENCODERS
from kd_incremental.models.keras_file import build_network, load_model
from kd_incremental.models.network import Network
from kd_incremental.models.weights import read_pretrained
from kd_incremental.ridge.statistics import STATE_NAME, Statistics


def fresh(backbone: str, scale: Scale, pretrained: str | None) -> tuple[Network, State]:
    """Returns a DINOv2 with a pixel stage, which knows no class yet."""
    entry = ENCODERS[backbone]
    weights = read_pretrained(str(pretrained or entry.hub), backbone)
    spec = ModelSpec(
        backbone=backbone,
        style=weights.style,
        output_stride=entry.stride,
        aspp_rates=(),
        channels=numbered(["background"]),
        step_sizes=(1,),
        decoder="linear",
        upsampling="half_pixel",
        presence_power=entry.presence_power,
        pixel_stage=1,
        **scale._asdict(),
    )
    network = build_network(spec)
    weights.load_into(network.encoder)
    statistics = Statistics.empty(network.linear_width, network.ridge_constants)
    return kept_ready(network), State((), statistics, np.zeros((network.linear_width, 0)))


def from_base(base: Path, working_size: int | None) -> tuple[Network, State]:
    """Returns a trained step, with the head that its statistics give."""
    file = find_model(base)
    network = load_model(file)
    saved = SavedState.beside(file, STATE_NAME)
    if saved.arrays is None:
        raise InputError(
            f"There are no sums at {saved.file}, and they are what keeps the old classes. Make them once from the old "
            f"training data: train --base={base} --loss=ridge --dataset=folder --data_dir=OLD_DATA. Then use that step."
        )
    statistics = Statistics.read_beside(saved, network)
    network = network.aligned()
    network.spec = dataclasses.replace(network.spec, working_size=working_size or network.spec.working_size)
    line = f"started from {'/'.join(file.resolve().parent.parts[-2:])}"
    return kept_ready(network), State((), statistics, np.zeros(0)).changed(network.spec.classes, statistics, line)


def kept_ready(network: Network) -> Network:
    """Returns the network, which from now on keeps its prepared encoder and the features of recent photos."""
    network.keep_encoder()
    network.feature_cache = RecentFeatures()
    return network


@contextlib.contextmanager
def features_kept_in(folder: Path, network: Network) -> Iterator[None]:
    """Inside the block, the features that leave a `kept_ready` network's memory go to that folder."""
    recent = network.feature_cache
    assert isinstance(recent, RecentFeatures)
    recent.overflow = FeatureCache(folder)
    try:
        yield
    finally:
        recent.overflow = None


def with_head(network: Network, classes: Sequence[Class], weights: np.ndarray | None = None) -> Network:
    """Returns a network with the same features and those classes. Without `weights` its logits are zero."""
    spec = dataclasses.replace(
        network.spec, channels=tuple(classes), step_sizes=(len(classes),), train_images=None, updates=None
    )
    model = network.with_new_head(spec)
    if weights is not None:
        if len(weights) != model.linear_width:
            raise InputError("The model's state belongs to another network.keras. Copy a model's whole folder.")
        model.set_linear(weights)
    return model
