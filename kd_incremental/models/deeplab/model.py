"""DeepLab-v2 (Chen et al., 2018), without the CRF; or the same encoders under DeepLab-v3's decoder."""

from collections.abc import Callable
from pathlib import Path

import keras
import numpy as np
import tensorflow as tf

from kd_incremental.core.model_spec import BLOCKS, STAGES, ModelSpec
from kd_incremental.models.conv_norm import ConvNorm
from kd_incremental.models.deeplab import inference
from kd_incremental.models.deeplab.aspp import Aspp
from kd_incremental.models.deeplab.aspp_v3 import AsppV3
from kd_incremental.models.feature_model import Features
from kd_incremental.models.network import LogitsFunction, Network
from kd_incremental.models.upsampling import Upsampling
from kd_incremental.ridge.protocols import Patches

DEEPLAB_FEATURES = {
    "v2": (*BLOCKS, "encoder", *Aspp.feature_names, "logits"),
    "v3": (*BLOCKS, "encoder", *AsppV3.feature_names, "logits"),
}
"""The features that a loss can read, by decoder."""


@keras.saving.register_keras_serializable("kd_incremental")
class DeepLab(Network):
    """The paper's network (Section 4.1): a dilated encoder, an ASPP decoder, and bilinear upsampling.

    Args:
        spec: Names the encoder, the decoder ("v2" or "v3"), the classes and the rule of upsampling.
    """

    def __init__(self, spec: ModelSpec) -> None:
        super().__init__(spec, name="deeplab")
        inputs = self.encoder.channels
        outputs = len(spec.channels)
        self.aspp: Aspp | AsppV3
        if spec.decoder == "v2":
            self.aspp = Aspp(inputs, outputs, spec.aspp_rates)
        else:
            self.aspp = AsppV3(inputs, outputs, spec.aspp_rates, self.encoder.style)
        self.feature_names = DEEPLAB_FEATURES[spec.decoder]
        self.class_features = (*self.aspp.class_features, "logits")
        self.upsampling = Upsampling(spec.upsampling, self.encoder.stride)
        self.built = True

    @property
    def head(self) -> Aspp | AsppV3:
        """The decoder, under the name that every `Network` gives it."""
        return self.aspp

    @property
    def convs(self) -> list[ConvNorm]:
        """Every `ConvNorm` of the encoder and the decoder. Keras stores them under this name, so it must stay."""
        return [*self.encoder.convs.values(), *self.aspp.body]

    def before_head(self) -> list[keras.layers.Layer]:
        """Returns every layer before the last linear one."""
        return self.convs

    def features(self, images: tf.Tensor, training: bool = False) -> Features:
        """Runs the whole network.

        Args:
            images: RGB in 0..255, [batch, height, width, 3].
            training: Whether dropout, and the batch norms that have a momentum, act as in training.

        Returns:
            Every feature by name, as `decode` lists them.
        """
        encoded = self.encode(images, training)
        return self.decode(encoded, images, training)

    def encode(self, images: tf.Tensor, training: bool = False) -> Features:
        """Pads the images as the rule of upsampling needs, and runs the encoder.

        Args:
            images: RGB in 0..255, [batch, height, width, 3].
            training: As for `features`.

        Returns:
            The encoder's blocks and stages by name. The last, "block5", is [batch, rows, columns, channels], with one
            row and one column for every `output_stride` pixels.
        """
        padded = self.upsampling.pad(images, fill=self.encoder.style.rgb_mean)
        return self.encoder(padded, training=training)

    def decode(self, encoded: Features, images: tf.Tensor, training: bool = False) -> Features:
        """Runs the decoder and the upsampling.

        Args:
            encoded: The result of `encode`, which may be another model's. Only "block5" is needed.
            images: [batch, height, width, channels]. Only their height and width are read.
            training: As for `features`.

        Returns:
            The blocks and stages that `encoded` has; "encoder", which is "block5" and the paper's E_k; the features
            of `Aspp` or `AsppV3`; and "logits", float32 [batch, height, width, channels].
        """
        decoded = self.aspp.features(encoded["block5"], training)
        small_logits = decoded["small_logits"]
        if self.spec.rule != "softmax":
            # With a background logit of 0, the argmax is the background wherever no sigmoid is above a half.
            small_logits *= tf.one_hot(0, len(self.spec.channels), on_value=0.0, off_value=1.0)
        logits = self.upsampling(small_logits, tf.shape(images)[1:3])
        blocks = {name: encoded[name] for name in (*BLOCKS, *STAGES) if name in encoded}
        return {**blocks, "encoder": encoded["block5"], **decoded, "logits": logits}

    def cache_features_in(self, folder: str | Path | None) -> None:
        """Keeps the features apart by the rule of upsampling too, since that rule pads the encoder's input."""
        super().cache_features_in(Path(folder, self.spec.upsampling) if folder else None)

    def logits_function(self) -> LogitsFunction:
        """Returns a traced function from one uint8 image [height, width, 3] to its logits [height, width, channels]."""
        return inference.logits_function(self)

    def patch_reader(self, teacher: "DeepLab | None") -> Callable[[np.ndarray], Patches]:
        """Builds the function by which ridge reads images.

        Args:
            teacher: A model with the same encoder, whose predictions serve as pseudo-labels; or None.

        Returns:
            A function from one uint8 image [height, width, 3] to its `Patches`.
        """
        return inference.patch_reader(self, teacher)
