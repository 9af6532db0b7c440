"""Any functional or Sequential Keras segmentation model as a teacher or student."""

import warnings
from collections.abc import Mapping
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from kd_incremental.core.errors import InputError
from kd_incremental.models.feature_model import FeatureModel, Features
from kd_incremental.models.head import start_from_background
from kd_incremental.models.wrapping import graphs, outputs

_HEADS = (keras.layers.Conv2D, keras.layers.Conv2DTranspose, keras.layers.SeparableConv2D, keras.layers.Dense)


def wrap(model: keras.Model, *, features: Mapping[str, str] | None = None, head: str | None = None) -> "Wrapped":
    """Prepares a functional or Sequential model for `Distiller`. The model is used as it is, not copied.

    Args:
        model: Images in; logits, a softmax or sigmoids [batch, height, width, classes] out, at the images' size or
            at a whole fraction of it.
        features: The layer behind each feature that a loss may ask for, such as {"encoder": "bottleneck"}. It may
            be inside a nested model: "backbone/bottleneck". "logits" is always there.
        head: The convolution or Dense layer that gives one channel for each class. By default the last one.
    """
    outputs.check_form(model)
    layers = graphs.layers_of(model)
    last = next((path for path in reversed(layers) if isinstance(layers[path], _HEADS)), None)
    paths = {feature: graphs.find_layer(model, name) for feature, name in (features or {}).items()}
    return Wrapped(model, paths, graphs.find_layer(model, head) if head else last)


class Wrapped(FeatureModel):
    """The result of `wrap`. `model` is the plain Keras model, which opens without this package."""

    def __init__(
        self, model: keras.Model, features: dict[str, graphs.LayerPath], head: graphs.LayerPath | None
    ) -> None:
        super().__init__(name=f"wrapped_{model.name}", autocast=False)
        self.model = model
        self._head = "/".join(head) if head else None
        self._layer_names = {feature: "/".join(path) for feature, path in features.items()}
        self.num_classes = model.outputs[0].shape[-1]
        self.feature_names = (*features, "logits")
        self._probe = graphs.with_features(model, features) if features else None
        self._ending = outputs.ending_of(model, self._head_layer())
        self.built = True

    def _head_layer(self) -> keras.Layer | None:
        return graphs.layers_of(self.model)[graphs.find_layer(self.model, self._head)] if self._head else None

    def features(self, images: tf.Tensor, training: bool = False) -> Features:
        model = self.model if self._probe is None else self._probe
        result = model(outputs.as_input(model, images), training=training)
        output, found = (result, {}) if self._probe is None else result
        logits = outputs.as_logits(tf.cast(keras.tree.flatten(output)[0], tf.float32), self._ending)
        return {**found, "logits": tf.image.resize(logits, tf.shape(images)[1:3])}

    def grow(self, count: int, *, from_background: bool = False, seed: int = 0) -> "Wrapped":
        """A copy with `count` more classes. With `from_background` they share its probability."""
        head = self._head_layer()
        if not isinstance(count, int) or count < 1:
            raise InputError(f"grow() takes the number of new classes, 1 or more; received {count!r}.")
        width = "units" if isinstance(head, keras.layers.Dense) else "filters"
        if not isinstance(head, _HEADS) or getattr(head, width) != self.num_classes:
            raise InputError(
                f"Cannot grow {self._head!r}: the head must be a convolution or a Dense layer with {self.num_classes} "
                "channels. Name it with wrap(..., head=NAME)."
            )
        # Sharing the background's probability shifts a bias, so a head without one gains it.
        config = head.get_config() | {width: self.num_classes + count, "use_bias": head.use_bias or from_background}
        initializer = "pointwise_initializer" if "pointwise_initializer" in config else "kernel_initializer"
        config[initializer] = keras.initializers.GlorotUniform(seed)
        replacements = {}
        if self._ending == "sigmoid":
            replacements = outputs.softmax_for_sigmoid(self.model, head, config)
            warnings.warn(
                "The losses set classes against each other, so the grown model ends in a softmax.", stacklevel=2
            )
        replacements[id(head)] = larger = type(head).from_config(config)
        try:
            grown = graphs.copy_with(self.model, replacements)
        except ValueError as error:
            raise InputError(f"A layer after {head.name!r} depends on the number of classes: {error}") from error

        weights = larger.get_weights()
        olds = head.get_weights()
        for new, old in zip(weights, olds, strict=False):
            new[tuple(map(slice, old.shape))] = old
        if from_background:
            weights[-1] *= head.use_bias
            axis = -2 if isinstance(head, keras.layers.Conv2DTranspose) else -1
            start_from_background(np.moveaxis(weights[-2], axis, -1), weights[-1], self.num_classes)
        larger.set_weights(weights)
        return wrap(grown, features=self._layer_names, head=self._head)

    def save(self, filepath: Any, *args: Any, **kwargs: Any) -> None:
        self.model.save(filepath, *args, **kwargs)
