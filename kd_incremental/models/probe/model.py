"""A transformer encoder under one linear layer."""

from collections.abc import Callable
from typing import Self

import keras
import numpy as np
import tensorflow as tf

from kd_incremental.core.model_spec import BLOCKS, ModelSpec
from kd_incremental.core.tiles import WHOLE_SIDE, Tile, equal_tiles
from kd_incremental.models.encoders.dinov2 import PATCH
from kd_incremental.models.encoders.encoder import Encoder
from kd_incremental.models.feature_model import Features
from kd_incremental.models.network import Network
from kd_incremental.models.probe import inference
from kd_incremental.models.probe.head import LinearHead
from kd_incremental.models.probe.refining import smoothed, with_presence
from kd_incremental.ridge.protocols import Patches

LEAST_SIDE = 322
"""A smaller image has too few patches. By default it is enlarged to this, or to the working size if that is less."""
WHOLE = (WHOLE_SIDE // PATCH) ** 2
TILE = 40
OVERLAP = 10
"""In patches. A larger image is cut into tiles."""


@keras.saving.register_keras_serializable("kd_incremental")
class LinearProbe(Network):
    """Its `features` are what training sees. Calling it also enlarges a small image and refines the logits."""

    tiles_itself = True
    feature_names = (*BLOCKS, "encoder", "logits")

    def __init__(self, spec: ModelSpec, encoder: Encoder | None = None) -> None:
        super().__init__(spec, "linear_probe", encoder)
        self.head = LinearHead(self.encoder.channels, len(spec.channels))
        self.built = True

    def before_head(self) -> list[keras.layers.Layer]:
        return [self.encoder]

    def with_new_head(self, spec: ModelSpec) -> Self:
        return type(self)(spec, self.encoder)

    def features(self, images: tf.Tensor, training: bool = False) -> Features:
        return self.decode(self.encoder(self.fitted(images, least=0), training=training), images, training)

    def decode(self, encoded: Features, images: tf.Tensor, training: bool = False) -> Features:
        logits = tf.image.resize(self._patch_logits(encoded), tf.shape(images)[1:3])
        return {**{name: encoded[name] for name in BLOCKS}, "encoder": encoded["block5"], "logits": logits}

    def call(self, images: tf.Tensor, training: bool = False) -> tf.Tensor:
        if training:
            return self.features(images, training)["logits"]
        return tf.image.resize(self.traced_logits(images), tf.shape(images)[1:3])

    def traced_logits(self, images: tf.Tensor) -> tf.Tensor:
        images = self.fitted(images)
        return smoothed(with_presence(self._patch_logits(self.encoder(images)), self.spec.presence_power), images)

    def fitted(self, images: tf.Tensor, least: int | None = None) -> tf.Tensor:
        """The images as floats, with each side resized to the nearest whole number of patches."""
        if least is None:
            least = self.spec.least_size or min(LEAST_SIDE, self.spec.working_size or LEAST_SIDE)
        size = tf.cast(tf.shape(images)[1:3], tf.int64)
        patch = self.encoder.stride
        side = tf.reduce_max(size)
        patches = tf.maximum((2 * size * tf.maximum(side, least) + side * patch) // (2 * side * patch), 1)
        return tf.image.resize(images, tf.cast(patches * patch, tf.int32))

    def tiles(self, shape: tuple[int, ...]) -> list[Tile]:
        patch = self.encoder.stride
        whole = round(shape[0] / patch) * round(shape[1] / patch) <= WHOLE
        return equal_tiles(shape, max(shape) if whole else TILE * patch, OVERLAP * patch)

    def logits_function(self) -> Callable[[np.ndarray], np.ndarray]:
        return inference.logits_function(self)

    def patch_reader(self, teacher: Network | None) -> Callable[[np.ndarray], Patches]:
        return inference.patch_reader(self, teacher)

    def _patch_logits(self, encoded: Features) -> tf.Tensor:
        return self.head(tf.concat([encoded[name] for name in BLOCKS[1:]], -1))
