"""What a user's model puts out, and whether that can be read as logits over its image."""

from typing import Any

import keras
import numpy as np
import tensorflow as tf

from kd_incremental.core.errors import InputError
from kd_incremental.models.wrapping import graphs

_TRIAL_SIDE = 256


def check_form(model: Any) -> None:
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
    """The images, in the dictionary or list that the model may expect."""
    return images if isinstance(model, keras.Sequential) else keras.tree.pack_sequence_as(model.input, [images])


def ending_of(model: keras.Model, head: keras.Layer | None) -> str:
    """Whether a model ends in logits, a softmax or a sigmoid. It is found by trying, since each has many forms."""
    batch = model.inputs[0].shape[0] or 2  # One image alone can be very slow; see convolution.py.
    shape = [batch, *(size or _TRIAL_SIDE for size in model.inputs[0].shape[1:3]), model.inputs[0].shape[3] or 3]
    image = tf.cast(tf.random.stateless_uniform(shape, (0, 0), 0, 2), model.inputs[0].dtype)

    def trial() -> np.ndarray:
        return np.asarray(keras.tree.flatten(model(as_input(model, image), training=False))[0], np.float32)

    output = trial()
    _check_size(shape[1:3], output.shape[1:3])
    if output.min() < 0 or output.max() > 1.01 or head is None:
        return "softmax" if output.min() >= 0 and np.allclose(output.sum(axis=-1), 1, atol=0.02) else "logits"
    # Small logits also lie between 0 and 1. They leave that range once the head's weights are large.
    weights = head.get_weights()
    rng = np.random.default_rng(0)
    try:
        head.set_weights([weight + 30 * rng.standard_normal(weight.shape) for weight in weights])
        output = trial()
    finally:
        head.set_weights(weights)
    if output.min() < 0 or output.max() > 1.01 or not output.any():
        return "logits"
    return "softmax" if np.allclose(output.sum(axis=-1), 1, atol=0.02) and not _sigmoids(model, head) else "sigmoid"


def _check_size(image: list[int], output: tuple[int, ...]) -> None:
    def is_scaled(side: int, patches: int) -> bool:
        rounded = {rule for power in range(1, 7) for rule in (side >> power, -(-side >> power))}
        return patches in rounded or max(side, patches) % min(side, patches) == 0

    if not all(map(is_scaled, image, output)):
        raise InputError(
            f"The model turns {image[0]}x{image[1]} pixels into {output[0]}x{output[1]}, which is no whole fraction, "
            'so its output cannot be stretched over the image. If padding="valid" crops it, end the model with a '
            "ZeroPadding2D up to the image's size, and label that border 255; otherwise end it with Resizing."
        )


def as_logits(output: tf.Tensor, ending: str) -> tf.Tensor:
    if ending == "softmax":  # Log-probabilities are the logits less a constant for each pixel, which no softmax sees.
        return tf.math.log(output + 1e-30)
    if ending == "sigmoid":
        return tf.math.log(output + 1e-30) - tf.math.log(1 - output + 3e-8)
    return output


def _sigmoids(model: keras.Model, head: keras.Layer) -> list[Any]:
    """Those of the head and the operations after it that apply a sigmoid."""
    operations = graphs.operations_of(model)
    after = operations[next(place for place, operation in enumerate(operations) if operation is head) :]
    return [
        op
        for op in after
        if type(op).__name__ == "Sigmoid" or getattr(op, "activation", None) is keras.activations.sigmoid
    ]


def softmax_for_sigmoid(model: keras.Model, head: keras.Layer, config: dict[str, Any]) -> dict[int, Any]:
    """Replacements for `graphs.copy_with`. If the sigmoid is the head's own, its `config` changes instead."""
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
