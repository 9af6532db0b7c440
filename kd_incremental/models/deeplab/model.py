"""DeepLab-v2 (Chen et al., 2018), without the CRF; or the same encoders under DeepLab-v3's decoder."""

from collections.abc import Callable

import keras
import numpy as np
import tensorflow as tf

from kd_incremental.core.model_spec import BLOCKS, STAGES, ModelSpec
from kd_incremental.models.conv_norm import ConvNorm
from kd_incremental.models.deeplab import inference
from kd_incremental.models.deeplab.aspp import Aspp
from kd_incremental.models.deeplab.aspp_v3 import AsppV3
from kd_incremental.models.feature_model import Features
from kd_incremental.models.network import Network
from kd_incremental.models.upsampling import Upsampling
from kd_incremental.ridge.protocols import Patches

DEEPLAB_FEATURES = {
    decoder: (*BLOCKS, "encoder", *layer.feature_names, "logits") for decoder, layer in (("v2", Aspp), ("v3", AsppV3))
}


@keras.saving.register_keras_serializable("kd_incremental")
class DeepLab(Network):
    def __init__(self, spec: ModelSpec) -> None:
        super().__init__(spec, name="deeplab")
        sizes = self.encoder.channels, len(spec.channels), spec.aspp_rates
        self.aspp: Aspp | AsppV3 = Aspp(*sizes) if spec.decoder == "v2" else AsppV3(*sizes, self.encoder.style)
        self.feature_names = DEEPLAB_FEATURES[spec.decoder]
        self.class_features = (*self.aspp.class_features, "logits")
        self.upsampling = Upsampling(spec.upsampling, self.encoder.stride)
        self.built = True

    @property
    def head(self) -> Aspp | AsppV3:
        return self.aspp

    @property
    def convs(self) -> list[ConvNorm]:
        """Keras stores these layers under this property's name, so it must stay."""
        return [*self.encoder.convs.values(), *self.aspp.body]

    def before_head(self) -> list[keras.layers.Layer]:
        return self.convs

    def features(self, images: tf.Tensor, training: bool = False) -> Features:
        return self.decode(self.encode(images, training), images, training)

    def encode(self, images: tf.Tensor, training: bool = False) -> Features:
        return self.encoder(self.upsampling.pad(images, self.encoder.style.rgb_mean), training=training)

    def decode(self, encoded: Features, images: tf.Tensor, training: bool = False) -> Features:
        """Completes the features from the encoder's, which may be another model's."""
        decoded = self.aspp.features(encoded["block5"], training)
        small = decoded["small_logits"]
        if self.spec.rule != "softmax":  # So the argmax is the background wherever no sigmoid is above a half.
            small *= tf.one_hot(0, len(self.spec.channels), 0.0, 1.0)
        logits = self.upsampling(small, tf.shape(images)[1:3])
        blocks = {name: encoded[name] for name in (*BLOCKS, *STAGES) if name in encoded}
        return {**blocks, "encoder": encoded["block5"], **decoded, "logits": logits}

    def logits_function(self) -> Callable[[np.ndarray], np.ndarray]:
        return inference.logits_function(self)

    def patch_reader(self, teacher: "DeepLab | None") -> Callable[[np.ndarray], Patches]:
        return inference.patch_reader(self, teacher)
