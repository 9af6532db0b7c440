"""DeepLab-v2 (Chen et al., 2018), without the CRF; or the same encoders under DeepLab-v3's decoder."""

import dataclasses
import hashlib
from collections.abc import Callable, Sequence
from typing import Any, Self

import keras
import numpy as np
import tensorflow as tf

from kd_incremental.core.classes import extend, name_key, names_of, numbered
from kd_incremental.core.errors import InputError
from kd_incremental.core.model_spec import BLOCKS, STAGES, ModelSpec
from kd_incremental.models.conv_norm import ConvNorm
from kd_incremental.models.deeplab import inference
from kd_incremental.models.deeplab.aspp import Aspp
from kd_incremental.models.deeplab.aspp_v3 import AsppV3
from kd_incremental.models.deeplab.upsampling import Upsampling
from kd_incremental.models.encoders.encoder import build_encoder
from kd_incremental.models.feature_model import FeatureModel, Features
from kd_incremental.models.head import Start, start_from_background
from kd_incremental.ridge.protocols import Cells


@keras.saving.register_keras_serializable("kd_incremental")
class DeepLab(FeatureModel):
    """RGB 0..255 [batch, height, width, 3] in, float32 logits [batch, height, width, channels] out.

    It is a `Segmenter` for inference, and a `LinearModel` for ridge. A new model's kernels are zero until `randomize`
    or a weights file fills them.
    """

    def __init__(self, spec: ModelSpec) -> None:
        super().__init__(name="deeplab", autocast=False)
        self.spec = spec
        self.num_classes = len(spec.classes)
        self.encoder = build_encoder(spec.backbone, spec.style, spec.output_stride)
        sizes = self.encoder.channels, len(spec.channels), spec.aspp_rates
        self.aspp: Aspp | AsppV3 = Aspp(*sizes) if spec.decoder == "v2" else AsppV3(*sizes, self.encoder.style)
        self.feature_names = (*BLOCKS, "encoder", *self.aspp.feature_names, "logits")
        self.class_features = (*self.aspp.class_features, "logits")
        self.upsampling = Upsampling(spec.upsampling, self.encoder.stride)
        self.built = True

    @property
    def class_names(self) -> list[str]:
        """The learned classes, in the order of the logits."""
        return list(self.spec.class_names)

    @property
    def output_channels(self) -> int:
        return len(self.spec.channels)

    @property
    def convs(self) -> list[ConvNorm]:
        """Every layer before the last linear map."""
        return [*self.encoder.convs.values(), *self.aspp.body]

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

    def randomize(self, rng: np.random.Generator) -> None:
        self.aspp.randomize(rng, self.encoder.decoder_gain)
        for conv in self.convs:
            conv.randomize(rng)

    def successor(self, spec: ModelSpec, rng: np.random.Generator, starts: Sequence[Start] = ()) -> "DeepLab":
        """A copy with the head of `spec`. Channels carry over by name; new ones are random, or set by `starts`."""
        model = DeepLab(spec)
        for conv, old in zip(model.convs, self.convs, strict=True):
            conv.set_weights(old.get_weights())
        model.aspp.randomize(rng, model.encoder.decoder_gain)
        kernel, bias, old_kernel, old_bias = (v.numpy() for m in (model, self) for v in (m.aspp.kernel, m.aspp.bias))
        if self.spec.rule != spec.rule == "softmax":
            old_kernel[..., 0] = old_bias[..., 0] = 0  # The same logits, under the other rule.
        known = names_of(self.spec.channels)
        for channel, name in enumerate(names_of(spec.channels)):
            if name in known:
                kernel[..., channel] = old_kernel[..., known.index(name)]
                bias[..., channel] = old_bias[..., known.index(name)]
        for start in starts:
            start(kernel, bias, self.num_classes)
        model.aspp.kernel.assign(kernel)
        model.aspp.bias.assign(bias)
        return model

    def grow(self, names: Sequence[str], *, from_background: bool = False, seed: int = 0) -> "DeepLab":
        """A copy that has the classes `names` too. With `from_background` they share its probability."""
        every = {name_key(name) for name in (*self.class_names, *names)}
        if isinstance(names, str) or not names or len(every) != self.num_classes + len(names):
            raise InputError(f"grow() takes a list of new, distinct class names; received {names!r}.")
        spec = dataclasses.replace(
            self.spec,
            channels=extend(self.spec.classes, numbered(names)),
            step_sizes=(self.num_classes, len(names)),
            train_images=None,
            updates=None,
            rule="softmax",
        )
        return self.successor(spec, np.random.default_rng(seed), [start_from_background] if from_background else [])

    def aligned(self) -> "DeepLab":
        """A copy with only the learned channels, whose cells sit in place at every image size."""
        rule = self.spec.upsampling.replace("original", "aligned")
        spec = dataclasses.replace(self.spec, channels=self.spec.classes, upsampling=rule, rule="softmax")
        return self.successor(spec, np.random.default_rng(0))

    def shares_frozen_encoder(self, other: FeatureModel) -> bool:
        if (
            not isinstance(other, DeepLab)
            or self.encoder.trainable_variables
            or self.spec.encoding != other.spec.encoding
        ):
            return False
        return all(map(np.array_equal, self.encoder.get_weights(), other.encoder.get_weights()))

    def logits_function(self) -> Callable[[np.ndarray], np.ndarray]:
        return inference.logits_function(self)

    # The next four make it a `LinearModel`, for ridge.
    def cell_reader(self, teacher: "DeepLab | None") -> Callable[[np.ndarray], Cells]:
        return inference.cell_reader(self, teacher)

    @property
    def linear_width(self) -> int:
        return self.aspp.linear_width

    def set_linear(self, weights: np.ndarray) -> None:
        self.aspp.set_linear(weights)

    def frozen_digest(self) -> str:
        """A fingerprint of every layer before the last linear one."""
        digest = hashlib.sha256(repr((self.spec.encoding[:3], self.spec.aspp_rates)).encode())
        for weight in (weight for conv in self.convs for weight in conv.get_weights()):
            digest.update(weight.tobytes())
        return digest.hexdigest()[:16]

    def get_config(self) -> dict[str, Any]:
        # One string, so that Keras has nothing in it to deserialise.
        return {"spec": self.spec.to_json()}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        return cls(ModelSpec.from_json(config["spec"]))
