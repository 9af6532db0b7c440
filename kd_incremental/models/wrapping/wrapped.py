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

# The kinds of layer that `grow` can give more channels.
_HEADS = (keras.layers.Conv2D, keras.layers.Conv2DTranspose, keras.layers.SeparableConv2D, keras.layers.Dense)


def wrap(model: keras.Model, *, features: Mapping[str, str] | None = None, head: str | None = None) -> "Wrapped":
    """Prepares a functional or Sequential model for `Distiller`. The model is used as it is, not copied.

    Args:
        model: A model from images to logits, a softmax or sigmoids [batch, height, width, classes], at the images'
            size or at a whole fraction of it.
        features: The layer behind each feature that a loss may ask for, such as {"encoder": "bottleneck"}. It may
            be inside a nested model: "backbone/bottleneck". "logits" is always there.
        head: The name of the convolution or Dense layer that gives one channel for each class. By default the last one.

    Returns:
        A teacher or student for `Distiller`. Calling it gives float32 logits at the images' size, `grow` adds
        classes, and `model` is the model that was given.

    Raises:
        InputError: If the model is not of that form, or a layer's name fits no layer or several.
    """
    outputs.check_form(model)
    feature_paths = {feature: graphs.find_layer(model, name) for feature, name in (features or {}).items()}
    head_path = graphs.find_layer(model, head) if head else _default_head(model)
    return Wrapped(model, feature_paths, head_path)


def _default_head(model: keras.Model) -> graphs.LayerPath | None:
    """Returns the path of the model's last convolution or Dense layer, or None if it has none."""
    paths = [path for path, layer in graphs.layers_of(model).items() if isinstance(layer, _HEADS)]
    return paths[-1] if paths else None


class Wrapped(FeatureModel):
    """A user's Keras model with named features. Make one with `wrap`.

    Attributes:
        model: The plain Keras model, which opens without this package.
        num_classes: The number of its output's channels.
        feature_names: The features that a loss may read: those given to `wrap`, and "logits".
    """

    def __init__(
        self, model: keras.Model, features: dict[str, graphs.LayerPath], head: graphs.LayerPath | None
    ) -> None:
        super().__init__(name=f"wrapped_{model.name}", autocast=False)
        self.model = model
        self._head = "/".join(head) if head else None
        self._layer_names = {feature: "/".join(path) for feature, path in features.items()}
        self.num_classes = model.outputs[0].shape[-1]
        self.feature_names = (*features, "logits")
        # The same layers as `model`, with the named features as further outputs.
        self._probe = graphs.with_features(model, features) if features else None
        self._ending = outputs.ending_of(model, self._head_layer())
        self.built = True

    def _head_layer(self) -> keras.Layer | None:
        """Returns the layer that gives one channel for each class, or None if the model has no such layer."""
        if not self._head:
            return None
        path = graphs.find_layer(self.model, self._head)
        return graphs.layers_of(self.model)[path]

    def features(self, images: tf.Tensor, training: bool = False) -> Features:
        """Runs the model.

        Args:
            images: [batch, height, width, channels], as the plain model takes them.
            training: Passed on to the model.

        Returns:
            The outputs of the named layers, and "logits": float32 [batch, height, width, classes]. A final softmax or
            sigmoid is undone, and a smaller output is resized bilinearly.
        """
        if self._probe is None:
            output = self.model(outputs.as_input(self.model, images), training=training)
            named = {}
        else:
            output, named = self._probe(outputs.as_input(self._probe, images), training=training)
        output = tf.cast(keras.tree.flatten(output)[0], tf.float32)  # It may come inside a list or a dictionary.
        logits = outputs.as_logits(output, self._ending)
        return {**named, "logits": tf.image.resize(logits, tf.shape(images)[1:3])}

    def grow(self, count: int, *, from_background: bool = False, seed: int = 0) -> "Wrapped":
        """Makes a student: a copy with weights of its own, and more classes after the old ones.

        If the model ends in sigmoids, the copy ends in a softmax, and a warning says so.

        Args:
            count: The number of new classes.
            from_background: Whether the new classes start as copies of channel 0, and share its probability evenly,
                as MiB's do. Otherwise they start at random.
            seed: The seed of that random start.

        Returns:
            The wrapped copy, with the same features. Its logits are [batch, height, width, num_classes + count].

        Raises:
            InputError: If `count` is below 1, the head is not a layer that can grow, a later layer depends on the
                number of classes, or a sigmoid cannot be replaced.
        """
        head = self._head_layer()
        if not isinstance(count, int) or count < 1:
            raise InputError(f"grow() takes the number of new classes, 1 or more; received {count!r}.")
        if not isinstance(head, _HEADS) or getattr(head, _width_key(head)) != self.num_classes:
            raise InputError(
                f"Cannot grow {self._head!r}: the head must be a convolution or a Dense layer with {self.num_classes} "
                "channels. Name it with wrap(..., head=NAME)."
            )

        # Sharing the background's probability shifts a bias, so a head without one gains it.
        config = _grown_config(head, self.num_classes + count, use_bias=head.use_bias or from_background, seed=seed)
        replacements = {}
        if self._ending == "sigmoid":
            replacements = outputs.softmax_for_sigmoid(self.model, head, config)
            warnings.warn(
                "The losses set classes against each other, so the grown model ends in a softmax.", stacklevel=2
            )
        grown_head = type(head).from_config(config)
        replacements[id(head)] = grown_head
        try:
            grown = graphs.copy_with(self.model, replacements)
        except ValueError as error:
            raise InputError(f"A layer after {head.name!r} depends on the number of classes: {error}") from error
        _fill_grown_head(grown_head, head, self.num_classes, from_background)
        return wrap(grown, features=self._layer_names, head=self._head)

    def save(self, filepath: Any, *args: Any, **kwargs: Any) -> None:
        """Saves the plain Keras model. The arguments are `keras.Model.save`'s."""
        self.model.save(filepath, *args, **kwargs)


def _width_key(head: keras.Layer) -> str:
    """Returns the name under which this kind of layer holds its number of output channels."""
    return "units" if isinstance(head, keras.layers.Dense) else "filters"


def _grown_config(head: keras.Layer, classes: int, use_bias: bool, seed: int) -> dict[str, Any]:
    """Returns the config of a layer like `head` with `classes` channels, whose kernel is drawn from `seed`."""
    config = head.get_config() | {_width_key(head): classes, "use_bias": use_bias}
    is_separable = "pointwise_initializer" in config
    config["pointwise_initializer" if is_separable else "kernel_initializer"] = keras.initializers.GlorotUniform(seed)
    return config


def _fill_grown_head(grown_head: keras.Layer, head: keras.Layer, old: int, from_background: bool) -> None:
    """Copies the weights of the `old` classes into a grown head, and starts the others from channel 0 if asked."""
    weights = grown_head.get_weights()
    # The lengths differ if the grown head has gained a bias.
    for grown, original in zip(weights, head.get_weights(), strict=False):
        leading_corner = tuple(slice(length) for length in original.shape)
        grown[leading_corner] = original
    if from_background:
        kernel, bias = weights[-2:]
        if not head.use_bias:
            bias *= 0  # The old head had none, whatever the config's initializer has drawn.
        class_axis = -2 if isinstance(head, keras.layers.Conv2DTranspose) else -1
        start_from_background(np.moveaxis(kernel, class_axis, -1), bias, old)  # It writes through the view.
    grown_head.set_weights(weights)
