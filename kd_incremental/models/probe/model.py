"""A transformer encoder under one linear layer, with or without a pixel stage."""

from collections.abc import Callable
from typing import Self

import keras
import numpy as np
import tensorflow as tf

from kd_incremental.core.model_spec import BLOCKS, ModelSpec
from kd_incremental.core.tiles import PIXEL_TILE, WHOLE_SIDE, Tile, equal_tiles
from kd_incremental.models.encoders.dinov2 import PATCH
from kd_incremental.models.encoders.encoder import Encoder
from kd_incremental.models.feature_model import Features
from kd_incremental.models.network import LogitsFunction, Network
from kd_incremental.models.probe import inference, pixel_stage
from kd_incremental.models.probe.head import LinearHead
from kd_incremental.models.probe.refining import refined
from kd_incremental.ridge.protocols import Patches

LEAST_SIDE = 322
"""A smaller image has too few patches. By default it is enlarged to this, or to the working size if that is less."""
# Without a pixel stage, an image of more than WHOLE patches is cut into tiles of TILE by TILE.
WHOLE = (WHOLE_SIDE // PATCH) ** 2
TILE = 40
OVERLAP = 10


@keras.saving.register_keras_serializable("kd_incremental")
class LinearProbe(Network):
    """Its `features` are what training sees. Calling it also enlarges a small image and refines the logits."""

    tiles_itself = True
    feature_names = (*BLOCKS, "encoder", "logits")

    def __init__(self, spec: ModelSpec, encoder: Encoder | None = None) -> None:
        super().__init__(spec, "linear_probe", encoder)
        self.head = LinearHead(self.encoder.channels, len(spec.channels), pixel_stage.WIDTH if spec.pixel_stage else 0)
        self.pixels = pixel_stage.PixelStage() if spec.pixel_stage else None
        self.kept_encoder: Callable[[tf.Tensor], tf.Tensor] | None = None
        self.built = True

    def before_head(self) -> list[keras.layers.Layer]:
        return [self.encoder] if self.pixels is None else [self.encoder, self.pixels]

    def keep_encoder(self) -> None:
        self.kept_encoder = self.encoder.image_function()

    def with_new_head(self, spec: ModelSpec) -> Self:
        model = type(self)(spec, self.encoder)
        model.kept_encoder = self.kept_encoder
        model.feature_cache = self.feature_cache
        if self.pixels is not None and model.pixels is not None:
            model.pixels.set_weights(self.pixels.get_weights())
        return model

    def features(self, images: tf.Tensor, training: bool = False) -> Features:
        return self.decode(self.encoder(self.fitted(images, least=0), training=training), images, training)

    def decode(self, encoded: Features, images: tf.Tensor, training: bool = False) -> Features:
        logits = tf.image.resize(self._patch_logits(encoded), tf.shape(images)[1:3])
        if self.pixels is not None:
            logits += self._pixel_logits(images)
        return {**{name: encoded[name] for name in BLOCKS}, "encoder": encoded["block5"], "logits": logits}

    def call(self, images: tf.Tensor, training: bool = False) -> tf.Tensor:
        if training:
            return self.features(images, training)["logits"]
        return tf.image.resize(self.traced_logits(images), tf.shape(images)[1:3])

    def traced_logits(self, images: tf.Tensor) -> tf.Tensor:
        fitted = self.fitted(images)
        of_pixels = None if self.pixels is None else self._pixel_logits(images)
        return refined(self._patch_logits(self.encoder(fitted)), fitted, self.spec.presence_power, of_pixels).final

    def fitted(self, images: tf.Tensor, least: int | None = None) -> tf.Tensor:
        """Returns the images as the encoder sees them: floats, with each side a whole number of patches.

        Their longer side is enlarged to `least`. A pixel stage sees the fine detail, so there the encoder's copy is
        also shrunk to what it takes in one piece.
        """
        if least is None:
            least = self.spec.least_size or min(LEAST_SIDE, self.spec.working_size or LEAST_SIDE)
        patch = self.encoder.stride
        size = tf.cast(tf.shape(images)[1:3], tf.int64)
        side = tf.reduce_max(size)
        wanted = tf.maximum(side, least)
        if self.pixels is not None:
            wanted = tf.minimum(wanted, WHOLE_SIDE)
        nearest_whole_patches = (2 * size * wanted + side * patch) // (2 * side * patch)
        return tf.image.resize(images, tf.cast(tf.maximum(nearest_whole_patches, 1) * patch, tf.int32))

    def tiles(self, shape: tuple[int, ...]) -> list[Tile]:
        if self.pixels is not None:
            return equal_tiles(shape, PIXEL_TILE, PIXEL_TILE // 8)
        patch = self.encoder.stride
        is_whole = round(shape[0] / patch) * round(shape[1] / patch) <= WHOLE
        return equal_tiles(shape, max(shape) if is_whole else TILE * patch, OVERLAP * patch)

    def logits_function(self) -> LogitsFunction:
        return inference.logits_function(self)

    def patch_reader(self, teacher: Network | None) -> Callable[[np.ndarray], Patches]:
        return inference.patch_reader(self, teacher)

    def _patch_logits(self, encoded: Features) -> tf.Tensor:
        return self.head(tf.concat([encoded[name] for name in BLOCKS[1:]], -1))

    def _pixel_logits(self, images: tf.Tensor) -> tf.Tensor:
        assert self.pixels is not None
        projection, offset = map(tf.convert_to_tensor, self.pixels.weights)
        responses = pixel_stage.filter_responses(images)
        logits = pixel_stage.pixel_logits(responses, projection, offset, self.head.pixel_kernel)
        return tf.ensure_shape(logits, [None, None, None, self.output_channels])
