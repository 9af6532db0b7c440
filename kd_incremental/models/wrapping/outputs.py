"""What a user's model puts out, and whether that can be read as logits over its image."""

import math
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from kd_incremental.core.errors import InputError
from kd_incremental.models.wrapping import graphs

# The height and width of the trial images, for a model that takes any size.
_TRIAL_SIDE = 256


def check_form(model: Any) -> None:
    """Raises InputError unless the model is a graph from one input to one output [batch, height, width, classes]."""
    if not graphs.is_graph(model):
        raise InputError(
            "wrap() takes a functional model, or a Sequential one that begins with keras.Input; received "
            f"{model!r}. For a subclass: x = keras.Input((None, None, 3)); keras.Model(x, model.call(x))."
        )
    shapes = [output.shape for output in model.outputs]
    if len(model.inputs) != 1:
        advice = f"It has {len(model.inputs)} inputs; build one that takes the image alone"
    elif len(shapes) != 1:
        advice = "Choose the main output: keras.Model(model.input, model.outputs[0])"
    elif len(shapes[0]) != 4:
        advice = "If it flattens the pixels, end it before that: keras.Model(model.input, model.get_layer(NAME).output)"
    elif (shapes[0][-1] or 0) < 2:
        advice = (
            "One channel leaves no room for the background. Give the head two: zeros for the background, and its "
            "present weights for the object. Their softmax is the present sigmoid"
        )
    else:
        return
    raise InputError(
        "wrap() takes a functional model with one input and one output [batch, height, width, classes], with two "
        f"classes or more; received outputs {shapes}. {advice}."
    )


def as_input(model: keras.Model, images: tf.Tensor) -> Any:
    """Returns the images inside the dictionary or list that the model may expect."""
    return images if isinstance(model, keras.Sequential) else keras.tree.pack_sequence_as(model.input, [images])


def ending_of(model: keras.Model, head: keras.Layer | None) -> str:
    """Finds what a model's output is, by running it on noise. Its layers would not tell, since each has many forms.

    Args:
        model: A model that has passed `check_form`.
        head: Its last layer with one channel for each class, if it has one. Its weights are changed and restored.

    Returns:
        "logits", "softmax" or "sigmoid".

    Raises:
        InputError: If the output's size is no whole fraction of the image's.
    """
    images = _trial_images(model)
    output = _run(model, images)
    _check_size(images.shape[1:3], output.shape[1:3])
    if _leaves_unit_range(output) or head is None:
        is_softmax = output.min() >= 0 and _sums_to_one(output)
        return "softmax" if is_softmax else "logits"

    # Small logits also lie between 0 and 1. They leave that range once the head's weights are large.
    output = _run_with_large_weights(model, head, images)
    if _leaves_unit_range(output) or not output.any():
        return "logits"
    if _sums_to_one(output) and not _sigmoids(model, head):
        return "softmax"
    return "sigmoid"


def _trial_images(model: keras.Model) -> tf.Tensor:
    """Returns a fixed batch of noise, in the shape and the type of the model's input."""
    model_input = model.inputs[0]
    batch, height, width, channels = model_input.shape[:4]
    # Two images, since one alone can be very slow; see convolution.py.
    shape = [batch or 2, height or _TRIAL_SIDE, width or _TRIAL_SIDE, channels or 3]
    noise = tf.random.stateless_uniform(shape, seed=(0, 0), minval=0, maxval=2)
    return tf.cast(noise, model_input.dtype)


def _run(model: keras.Model, images: tf.Tensor) -> np.ndarray:
    """Returns the model's only output as a float32 array, in inference mode."""
    result = model(as_input(model, images), training=False)
    return np.asarray(keras.tree.flatten(result)[0], np.float32)


def _run_with_large_weights(model: keras.Model, head: keras.Layer, images: tf.Tensor) -> np.ndarray:
    """Returns the model's output with strong noise on the head's weights, which it then restores."""
    weights = head.get_weights()
    rng = np.random.default_rng(0)
    try:
        head.set_weights([weight + 30 * rng.standard_normal(weight.shape) for weight in weights])
        return _run(model, images)
    finally:
        head.set_weights(weights)


def _leaves_unit_range(output: np.ndarray) -> bool:
    """Returns whether any value is below 0, or above 1 by more than rounding explains."""
    return output.min() < 0 or output.max() > 1.01


def _sums_to_one(output: np.ndarray) -> bool:
    """Returns whether every pixel's channels add up to about 1."""
    return np.allclose(output.sum(axis=-1), 1, atol=0.02)


def _is_scaled(image_side: int, output_side: int) -> bool:
    """Returns whether one side is a multiple of the other, or the output's is the image's halved one to six times."""
    for halvings in range(1, 7):
        exact = image_side / 2**halvings
        if output_side in (math.floor(exact), math.ceil(exact)):
            return True
    return max(image_side, output_side) % min(image_side, output_side) == 0


def _check_size(image: tuple[int, ...], output: tuple[int, ...]) -> None:
    """Raises InputError unless an output of this (height, width) can be stretched over an image of that one."""
    if not all(map(_is_scaled, image, output)):
        raise InputError(
            f"The model turns {image[0]}x{image[1]} pixels into {output[0]}x{output[1]}, which is no whole fraction, "
            'so its output cannot be stretched over the image. If padding="valid" crops it, end the model with a '
            "ZeroPadding2D up to the image's size, and label that border 255; otherwise end it with Resizing."
        )


def as_logits(output: tf.Tensor, ending: str) -> tf.Tensor:
    """Returns the logits behind a model's output, given what `ending_of` says that it is."""
    # The small constants keep the logarithms finite where a probability has been rounded to 0 or 1.
    if ending == "softmax":  # Log-probabilities are the logits less a constant for each pixel, which no softmax sees.
        return tf.math.log(output + 1e-30)
    if ending == "sigmoid":
        return tf.math.log(output + 1e-30) - tf.math.log(1 - output + 3e-8)
    return output


def _sigmoids(model: keras.Model, head: keras.Layer) -> list[Any]:
    """Returns the operations that apply a sigmoid, from the head on."""
    operations = graphs.operations_of(model)
    head_index = next(index for index, operation in enumerate(operations) if operation is head)
    return [operation for operation in operations[head_index:] if _applies_sigmoid(operation)]


def _applies_sigmoid(operation: Any) -> bool:
    """Returns whether this is a bare `keras.ops.sigmoid`, or a layer with that activation."""
    activation = getattr(operation, "activation", None)
    return type(operation).__name__ == "Sigmoid" or activation is keras.activations.sigmoid


def softmax_for_sigmoid(model: keras.Model, head: keras.Layer, config: dict[str, Any]) -> dict[int, Any]:
    """Arranges for a copy of the model to end in a softmax, in place of its sigmoid.

    Args:
        model: A model that ends in a sigmoid.
        head: Its last layer with one channel for each class.
        config: That of the copy's head. If the sigmoid is the head's own activation, it is changed in place.

    Returns:
        Replacements for `graphs.copy_with`. There are none if `config` was changed.

    Raises:
        InputError: Unless exactly one sigmoid is found from the head on.
    """
    found = _sigmoids(model, head)
    if len(found) != 1:
        raise InputError(
            f"The model squeezes each channel of {head.name!r} between 0 and 1, as a sigmoid does, in a way that "
            "cannot be undone. End it before that step, or with a softmax."
        )
    if found[0] is head:
        config["activation"] = "softmax"
        return {}
    return {id(found[0]): keras.layers.Softmax(name=found[0].name)}
