"""Any functional Keras segmentation model as a teacher or student."""

from collections.abc import Mapping
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from kd_incremental.core.errors import InputError
from kd_incremental.models.head import start_from_background
from kd_incremental.models.segmenter import Features, Segmenter

_HEADS = (keras.layers.Conv2D, keras.layers.Dense)


def wrap(model: keras.Model, *, features: Mapping[str, str] | None = None, head: str | None = None) -> "Wrapped":
    """Prepares a functional model for `Distiller`. The model is used as it is, not copied.

    Args:
        model: Images in; logits or softmax probabilities [batch, height, width, classes] out.
        features: The layer behind each feature that a loss may ask for, such as {"encoder": "bottleneck"}.
            "logits" is always there.
        head: The Conv2D or Dense layer that gives one channel for each class. By default the last one.
    """
    inputs, outputs = getattr(model, "inputs", None) or [], getattr(model, "outputs", None) or []
    if len(inputs) != 1 or len(outputs) != 1 or len(outputs[0].shape) != 4 or (outputs[0].shape[-1] or 0) < 2:
        raise InputError(
            "wrap() takes a functional model with one input and one output [batch, height, width, classes], "
            f"with two classes or more; received {model!r} with outputs {[output.shape for output in outputs]}."
        )
    layers = {layer.name: layer for layer in model.layers}
    for name in [*(features or {}).values(), *([head] if head else [])]:
        if name not in layers:
            raise InputError(f"The model has no layer {name!r}. Its layers are: {', '.join(layers)}.")
    head = head or next((name for name in reversed(layers) if isinstance(layers[name], _HEADS)), None)
    return Wrapped(model, dict(features or {}), head)


class Wrapped(Segmenter):
    """The result of `wrap`. `model` is the plain Keras model, which opens without this package."""

    def __init__(self, model: keras.Model, features: dict[str, str], head: str | None) -> None:
        super().__init__(name=f"wrapped_{model.name}", autocast=False)
        self.model, self._layer_names, self._head = model, features, head
        self.num_classes = model.outputs[0].shape[-1]
        self.feature_names = (*features, "logits")
        outputs = {feature: _output_in(model, name) for feature, name in features.items()}
        self._probe = keras.Model(model.inputs[0], {**outputs, "logits": model.outputs[0]})
        self._gives_probabilities = _gives_probabilities(model)
        self.built = True

    def features(self, images: tf.Tensor, training: bool = False) -> Features:
        found = dict(self._probe(images, training=training))
        logits = tf.cast(found["logits"], tf.float32)
        if self._gives_probabilities:
            # Log-probabilities are the logits less a constant for each pixel, which no softmax sees.
            logits = tf.math.log(logits + 1e-30)
        return {**found, "logits": tf.image.resize(logits, tf.shape(images)[1:3])}

    def grow(self, count: int, *, from_background: bool = False, seed: int = 0) -> "Wrapped":
        """A copy with `count` more classes. With `from_background` they share its probability."""
        head = self.model.get_layer(self._head) if self._head else None
        if not isinstance(count, int) or count < 1:
            raise InputError(f"grow() takes the number of new classes, 1 or more; received {count!r}.")
        if not isinstance(head, _HEADS) or head.kernel.shape[-1] != self.num_classes:
            raise InputError(
                f"Cannot grow {self._head!r}: the head must be a Conv2D or Dense layer with {self.num_classes} "
                "channels. Name it with wrap(..., head=NAME)."
            )
        if from_background and not head.use_bias:
            raise InputError(f"from_background shifts the head's bias, and {head.name!r} has none.")

        def clone(layer: keras.Operation) -> keras.Operation:
            if not getattr(layer, "weights", None):  # A bare operation, such as ops.softmax, has no such attribute.
                return layer
            config = layer.get_config()
            if layer is head:
                config["filters" if "filters" in config else "units"] += count
                config["kernel_initializer"] = keras.initializers.GlorotUniform(seed)
            return type(layer).from_config(config)

        try:
            grown = keras.models.clone_model(self.model, clone_function=clone)
            for layer in self.model.layers:
                if layer.weights and layer is not head:
                    grown.get_layer(layer.name).set_weights(layer.get_weights())
        except ValueError as error:
            raise InputError(f"A layer after {head.name!r} depends on the number of classes: {error}") from error
        weights: list[np.ndarray] = grown.get_layer(head.name).get_weights()
        for new, old in zip(weights, head.get_weights(), strict=True):
            new[..., : self.num_classes] = old
        if from_background:
            start_from_background(weights[0], weights[1], self.num_classes)
        grown.get_layer(head.name).set_weights(weights)
        return wrap(grown, features=self._layer_names, head=head.name)

    def save(self, filepath: Any, *args: Any, **kwargs: Any) -> None:
        self.model.save(filepath, *args, **kwargs)


def _output_in(model: keras.Model, name: str) -> Any:
    """The layer's output within `model`; `layer.output` may belong to another model that shares it."""
    layer = model.get_layer(name)
    nodes = [node for nodes in model._nodes_by_depth.values() for node in nodes if node.operation is layer]
    if len(nodes) != 1 or len(nodes[0].outputs) != 1:
        raise InputError(f"Layer {name!r} has several outputs in the model; a feature needs exactly one.")
    return nodes[0].outputs[0]


def _gives_probabilities(model: keras.Model) -> bool:
    """Found by trying, since a softmax can be a layer, an activation, an operation or a lambda."""
    shape = [1, *(size or 256 for size in model.inputs[0].shape[1:])]
    image = tf.cast(tf.random.stateless_uniform(shape, (0, 0), 0, 2), model.inputs[0].dtype)
    output = np.asarray(tf.nest.flatten(model(image, training=False))[0], np.float32)
    return bool(output.min() >= 0 and np.allclose(output.sum(axis=-1), 1, atol=0.02))
