"""DeepLab-v2 (Chen et al., 2018), without the CRF."""

import dataclasses
import hashlib
from collections.abc import Sequence
from typing import Any, Self

import keras
import numpy as np
import tensorflow as tf

from kd_incremental.core.classes import extend, name_key, names_of, numbered
from kd_incremental.core.errors import InputError
from kd_incremental.core.model_spec import BLOCKS, BRANCHES, ModelSpec
from kd_incremental.models.aspp import Aspp
from kd_incremental.models.encoder import Encoder
from kd_incremental.models.head import Start, start_from_background
from kd_incremental.models.mobilenet import MobileNetV2
from kd_incremental.models.resnet import DEPTHS, ResNet
from kd_incremental.models.segmenter import Features, Segmenter
from kd_incremental.models.styles import STYLES
from kd_incremental.models.tiny import TinyNet
from kd_incremental.models.upsampling import Upsampling


def build_encoder(backbone: str, style: str, output_stride: int) -> Encoder:
    if backbone in DEPTHS:
        return ResNet(DEPTHS[backbone], STYLES[style], output_stride)
    return {"mobilenet_v2": MobileNetV2, "tiny": TinyNet}[backbone](STYLES[style], output_stride)


@keras.saving.register_keras_serializable("kd_incremental")
class DeepLab(Segmenter):
    """RGB 0..255 [batch, height, width, 3] in, float32 logits [batch, height, width, channels] out.

    A new model's kernels are zero until `randomize` or a weights file fills them.
    """

    feature_names = (*BLOCKS, "encoder", *BRANCHES, "logits")
    class_features = (*BRANCHES, "logits")

    def __init__(self, spec: ModelSpec) -> None:
        super().__init__(name="deeplab", autocast=False)
        self.spec = spec
        self.num_classes = len(spec.classes)
        self.encoder = build_encoder(spec.backbone, spec.style, spec.output_stride)
        self.aspp = Aspp(self.encoder.channels, len(spec.channels), spec.aspp_rates)
        self.upsampling = Upsampling(spec.upsampling, spec.output_stride)
        self.built = True

    @property
    def class_names(self) -> list[str]:
        """The learned classes, in the order of the logits."""
        return list(self.spec.class_names)

    @property
    def output_channels(self) -> int:
        return len(self.spec.channels)

    def features(self, images: tf.Tensor, training: bool = False) -> Features:
        return self.decode(self.encode(images), images)

    def encode(self, images: tf.Tensor) -> Features:
        return self.encoder(self.upsampling.pad(images, self.encoder.style.rgb_mean))

    def decode(self, encoded: Features, images: tf.Tensor) -> Features:
        """Completes the features from the encoder's, which may be another model's."""
        branches = self.aspp(encoded["block5"])
        logits = self.upsampling(tf.add_n(branches), tf.shape(images)[1:3])
        blocks = {name: encoded[name] for name in BLOCKS if name in encoded}
        return {**blocks, "encoder": encoded["block5"], **dict(zip(BRANCHES, branches, strict=True)), "logits": logits}

    def randomize(self, rng: np.random.Generator) -> None:
        self.aspp.randomize(rng, self.encoder.decoder_gain)
        for conv in self.encoder.convs.values():
            conv.randomize(rng)

    def successor(self, spec: ModelSpec, rng: np.random.Generator, starts: Sequence[Start] = ()) -> "DeepLab":
        """A copy with the head of `spec`. Channels carry over by name; the others are random, until `starts`."""
        model = DeepLab(spec)
        model.encoder.set_weights(self.encoder.get_weights())
        model.aspp.randomize(rng, model.encoder.decoder_gain)
        (kernel, bias), (old_kernel, old_bias) = model.aspp.get_weights(), self.aspp.get_weights()
        known = names_of(self.spec.channels)
        for channel, name in enumerate(names_of(spec.channels)):
            if name in known:
                kernel[..., channel] = old_kernel[..., known.index(name)]
                bias[..., channel] = old_bias[..., known.index(name)]
        for start in starts:
            start(kernel, bias, self.num_classes)
        model.aspp.set_weights([kernel, bias])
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
        )
        return self.successor(spec, np.random.default_rng(seed), [start_from_background] * from_background)

    def aligned(self) -> "DeepLab":
        """A copy with only the learned channels, whose cells sit in place at every image size."""
        spec = dataclasses.replace(self.spec, channels=self.spec.classes, upsampling="aligned")
        return self.successor(spec, np.random.default_rng(0))

    @property
    def linear_width(self) -> int:
        return len(self.aspp.tap_groups()) * self.encoder.channels + 1

    def linear_inputs(self, encoded: tf.Tensor) -> np.ndarray:
        """For one image's last block: what the last linear map reads in each cell, [rows, columns, linear_width]."""
        return self.aspp.linear_inputs(encoded.numpy()[0])

    def set_linear(self, weights: np.ndarray) -> None:
        self.aspp.set_linear(weights)

    def frozen_digest(self) -> str:
        """Identifies all that decides `linear_inputs`."""
        digest = hashlib.sha256(repr((self.spec.encoding[:3], self.spec.aspp_rates)).encode())
        for weight in self.encoder.get_weights():
            digest.update(weight.tobytes())
        return digest.hexdigest()[:16]

    def get_config(self) -> dict[str, Any]:
        # One string, so that Keras has nothing in it to deserialise.
        return {"spec": self.spec.to_json()}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        return cls(ModelSpec.from_json(config["spec"]))
