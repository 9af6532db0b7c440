"""What the networks that this package stores have in common: an encoder, and a head whose classes can grow."""

import dataclasses
import hashlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Self

import keras
import numpy as np
import tensorflow as tf

from kd_incremental.core.classes import extend, name_key, names_of, numbered
from kd_incremental.core.errors import InputError
from kd_incremental.core.feature_cache import FeatureCache, RecentFeatures
from kd_incremental.core.model_spec import ModelSpec
from kd_incremental.core.tiles import Tile, tiles_of
from kd_incremental.models.encoders import ENCODERS
from kd_incremental.models.encoders.encoder import Encoder, build_encoder
from kd_incremental.models.feature_model import FeatureModel
from kd_incremental.models.head import Start, start_from_background
from kd_incremental.ridge.protocols import Patches
from kd_incremental.ridge.statistics import Constants

Watcher = Callable[[np.ndarray], None]
LogitsFunction = Callable[[np.ndarray, Watcher], np.ndarray]
"""From a uint8 image to its logits. The watcher is shown each tile's logits, before any faint class is suppressed."""


class Network(FeatureModel):
    """RGB 0..255 [batch, height, width, 3] in, float32 logits [batch, height, width, channels] out.

    It is a `Segmenter` for inference, and a `LinearModel` for ridge. A new model's kernels are zero until `randomize`
    or a weights file fills them.
    """

    head: Any
    """The decoder. Its `kernel` and `bias` are the last linear layer, with the classes on their last axis."""
    tiles_itself = False
    feature_cache: FeatureCache | RecentFeatures | None = None
    """Where a network that can do so keeps its encoder's features of whole images."""

    def __init__(self, spec: ModelSpec, name: str = "network", encoder: Encoder | None = None) -> None:
        super().__init__(name=name, autocast=False)
        self.spec = spec
        self.num_classes = len(spec.classes)
        self.encoder: Any = encoder or build_encoder(spec.backbone, spec.style, spec.output_stride)

    def before_head(self) -> list[keras.layers.Layer]:
        """Returns every layer before the last linear one."""
        raise NotImplementedError

    def logits_function(self) -> LogitsFunction:
        """Returns a fast function for one image of any size, with the weights that the model has now."""
        raise NotImplementedError

    def patch_reader(self, teacher: Any) -> Callable[[np.ndarray], Patches]:
        """Returns a function from a uint8 image to what ridge reads of it."""
        raise NotImplementedError

    def traced_logits(self, images: tf.Tensor) -> tf.Tensor:
        """Returns the logits that an export predicts with."""
        return self(images)

    def keep_encoder(self) -> None:
        """Promises that the encoder will not change, so that this model and its `with_new_head` prepare it once."""

    def tiles(self, shape: tuple[int, ...]) -> list[Tile]:
        return tiles_of(shape)

    @property
    def class_names(self) -> list[str]:
        """The learned classes, in the order of the logits."""
        return list(self.spec.class_names)

    @property
    def output_channels(self) -> int:
        return len(self.spec.channels)

    def randomize(self, rng: np.random.Generator) -> None:
        self.head.randomize(rng, self.encoder.decoder_gain)
        for layer in self.before_head():
            layer.randomize(rng)

    def with_new_head(self, spec: ModelSpec) -> Self:
        """Returns a network with the same features and a last layer of zeros. It may share layers: do not train it."""
        return self._with_copied_body(spec)

    def _with_copied_body(self, spec: ModelSpec) -> Self:
        model = type(self)(spec)
        for layer, old in zip(model.before_head(), self.before_head(), strict=True):
            layer.set_weights(old.get_weights())
        return model

    def successor(self, spec: ModelSpec, rng: np.random.Generator, starts: Sequence[Start] = ()) -> Self:
        """Returns a copy with the head of `spec`. Channels carry over by name; new ones are random or from `starts`."""
        model = self._with_copied_body(spec)
        model.head.randomize(rng, model.encoder.decoder_gain)
        kernel = model.head.kernel.numpy()
        bias = model.head.bias.numpy()
        old_kernel = self.head.kernel.numpy()
        old_bias = self.head.bias.numpy()
        if self.spec.rule != spec.rule == "softmax":
            old_kernel[..., 0] = old_bias[..., 0] = 0  # The same logits, under the other rule.
        known = names_of(self.spec.channels)
        for channel, name in enumerate(names_of(spec.channels)):
            if name in known:
                kernel[..., channel] = old_kernel[..., known.index(name)]
                bias[..., channel] = old_bias[..., known.index(name)]
        for start in starts:
            start(kernel, bias, self.num_classes)
        model.head.kernel.assign(kernel)
        model.head.bias.assign(bias)
        return model

    def grow(self, names: Sequence[str], *, from_background: bool = False, seed: int = 0) -> Self:
        """Returns a copy with more classes, to be trained as this model's student.

        Args:
            names: The new classes, whose channels follow the old ones.
            from_background: Whether they start by sharing the background's probability, as in MiB, and not at random.
            seed: Seeds their random start.
        """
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

    def aligned(self) -> Self:
        """Returns a copy with only the learned channels, whose patches sit in place at every image size."""
        rule = self.spec.upsampling.replace("original", "aligned")
        spec = dataclasses.replace(self.spec, channels=self.spec.classes, upsampling=rule, rule="softmax")
        return self.successor(spec, np.random.default_rng(0))

    def shares_frozen_encoder(self, other: FeatureModel) -> bool:
        if (
            not isinstance(other, Network)
            or self.encoder.trainable_variables
            or self.spec.encoding != other.spec.encoding
        ):
            return False
        return all(map(np.array_equal, self.encoder.get_weights(), other.encoder.get_weights()))

    @property
    def ridge_constants(self) -> Constants:
        entry = ENCODERS[self.spec.backbone]
        if not self.spec.pixel_stage:
            return entry.ridge
        constants = entry.ridge_for_thin_things if self.spec.thin_at_side else entry.ridge_with_pixel_stage
        return constants._replace(pixel_features=self.head.pixel_features)

    @property
    def linear_width(self) -> int:
        return self.head.linear_width

    def set_linear(self, weights: np.ndarray) -> None:
        self.head.set_linear(weights)

    def frozen_digest(self) -> str:
        """Returns a fingerprint of every layer before the last linear one."""
        digest = hashlib.sha256(repr((self.spec.encoding[:3], self.spec.aspp_rates)).encode())
        for weight in (weight for layer in self.before_head() for weight in layer.get_weights()):
            digest.update(weight.tobytes())
        return digest.hexdigest()[:16]

    def cache_features_in(self, folder: str | Path | None) -> None:
        """Networks may share the folder: each keeps its features under its own fingerprint. None keeps nothing."""
        self.feature_cache = FeatureCache(Path(folder, self.frozen_digest())) if folder else None

    def get_config(self) -> dict[str, Any]:
        # One string, so that Keras has nothing in it to deserialise.
        return {"spec": self.spec.to_json()}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        return cls(ModelSpec.from_json(config["spec"]))
