"""Features of each pixel, which let a linear probe draw things that are thinner than a patch.

A bank of filters finds spots, edges and lines, and a layer of random ReLUs lets a linear head combine them. Nothing
here is learned, so least squares stays exact. Stored models depend on every number in this file: another bank needs
another `ModelSpec.pixel_stage`.

No line adds more than two tensors. TensorFlow would make one operation of such a sum, whose order varies from run to
run, and a returning photo must get the very same features.
"""

import functools

import keras
import numpy as np
import tensorflow as tf

from kd_incremental.models.convolution import convolve

_SCALES = (0.7, 1.4, 2.8, 5.6)
"""Standard deviations in pixels. Each gives three colours less a wide blur, a gradient, and two curvatures."""
_WIDE_SCALE = 12.0
_LINE_LENGTHS = (2.0, 4.0)
"""Standard deviations along a line. Each gives how much darker, and how much brighter, the best direction is."""
_LINE_WIDTH = 0.6
_DIRECTIONS = 8
_LUMA = (0.299, 0.587, 0.114)
_FLOOR = 0.1
"""In levels. It keeps a response from being magnified without end in a flat photo."""

RESPONSES = 6 * len(_SCALES) + 2 * len(_LINE_LENGTHS) + 3
UNITS = 256
WIDTH = RESPONSES + UNITS
STEPS = 16
"""Responses and the random layer are whole multiples of 1 / STEPS, so sums of their products are exact in float32."""


class PixelStage(keras.layers.Layer):
    """Holds the random layer, which is stored with the model."""

    def __init__(self) -> None:
        super().__init__(name="pixel_stage", dtype="float32")
        self.projection = self.add_weight(name="projection", shape=(RESPONSES, UNITS), trainable=False)
        self.offset = self.add_weight(name="offset", shape=(UNITS,), trainable=False)
        rng = np.random.RandomState(0)  # Unlike default_rng, its stream is the same in every NumPy.
        directions = rng.standard_normal((RESPONSES, UNITS))
        directions /= np.linalg.norm(directions, axis=0)
        self.set_weights([np.round(STEPS * values) / STEPS for values in (directions, rng.normal(0, 0.6, UNITS))])
        self.built = True

    def randomize(self, rng: np.random.Generator) -> None:
        """Does nothing: every model has the same random layer, whatever its seed."""


def pixel_logits(responses: tf.Tensor, projection: tf.Tensor, offset: tf.Tensor, kernel: tf.Tensor) -> tf.Tensor:
    """Returns what the pixel features add to the logits, [batch, height, width, classes].

    `kernel` is [WIDTH, classes]: the head's weights for the responses, and then for the ReLUs.
    """
    flat = tf.reshape(responses, [-1, RESPONSES])
    units = tf.nn.relu(tf.nn.bias_add(flat @ projection, offset))
    logits = flat @ kernel[:RESPONSES] + units @ kernel[RESPONSES:]
    return tf.reshape(logits, tf.concat([tf.shape(responses)[:3], tf.shape(kernel)[1:]], 0))


def filter_responses(images: tf.Tensor) -> tf.Tensor:
    """Returns [batch, height, width, RESPONSES] for RGB images 0..255 [batch, height, width, 3].

    Each response is divided by its mean size in the photo, so that the lighting matters little, and passed through
    asinh, so that strong edges do not drown faint ones. The last three are the blurred colour.
    """
    planes = tf.transpose(tf.cast(images, tf.float32), [0, 3, 1, 2])
    wide = _blurred(planes, _WIDE_SCALE)
    blurred = [_blurred(planes, scale) for scale in _SCALES]
    responses = []
    for scale, colours in zip(_SCALES, blurred, strict=True):
        responses += [colours - wide, *_gradient_and_curvatures(_brightness(colours), scale)]
    responses = tf.concat([*responses, *_lines(_brightness(planes))], axis=1)
    responses /= 2 * (tf.reduce_mean(tf.abs(responses), [2, 3], keepdims=True) + _FLOOR)
    # asinh, written out for the runtimes that lack it.
    compressed = tf.math.log(responses + tf.sqrt(responses * responses + 1))
    return tf.transpose(tf.concat([compressed, blurred[1] / 64 - 2], axis=1), [0, 2, 3, 1])


def _blurred(planes: tf.Tensor, scale: float) -> tf.Tensor:
    """Returns [batch, 3, height, width] under a Gaussian blur. On a CPU, two products beat a convolution."""
    batch, _, height, width = tf.unstack(tf.shape(planes))
    across = tf.reshape(planes, [-1, width]) @ _gaussian(width, scale)
    down = tf.matmul(_gaussian(height, scale)[None], tf.reshape(across, [-1, height, width]), transpose_a=True)
    return tf.reshape(down, [batch, 3, height, width])


def _gaussian(size: tf.Tensor, scale: float) -> tf.Tensor:
    """Returns [size, size], whose columns each sum to 1, so that the photo's edge needs no padding."""
    places = tf.cast(tf.range(size), tf.float32)
    squares = tf.square((places[:, None] - places) / scale)
    weights = tf.exp(-0.5 * tf.minimum(squares, 16.0)) - np.exp(-8.0, dtype=np.float32)  # Zero beyond four deviations.
    return weights / tf.reduce_sum(weights, 0)


def _brightness(planes: tf.Tensor) -> tf.Tensor:
    return tf.reduce_sum(planes * np.array(_LUMA, np.float32)[:, None, None], axis=1, keepdims=True)


def _with_edge_repeated(plane: tf.Tensor, margin: int) -> tf.Tensor:
    plane = tf.concat([plane[:, :, :1]] * margin + [plane] + [plane[:, :, -1:]] * margin, 2)
    return tf.concat([plane[..., :1]] * margin + [plane] + [plane[..., -1:]] * margin, 3)


def _gradient_and_curvatures(plane: tf.Tensor, scale: float) -> list[tf.Tensor]:
    """Returns the gradient's size and the Hessian's two eigenvalues, in levels over a distance of twice the scale."""
    padded = _with_edge_repeated(plane, 1)

    def at(down: int, right: int) -> tf.Tensor:
        return tf.slice(padded, [0, 0, 1 + down, 1 + right], tf.shape(plane))

    gradient = scale * tf.sqrt(tf.square(at(0, 1) - at(0, -1)) + tf.square(at(1, 0) - at(-1, 0)))
    across = (at(0, 1) - plane) - (plane - at(0, -1))
    down = (at(1, 0) - plane) - (plane - at(-1, 0))
    mixed = ((at(1, 1) - at(1, -1)) - (at(-1, 1) - at(-1, -1))) / 4
    mean = (across + down) / 2
    spread = tf.sqrt(tf.square((across - down) / 2) + tf.square(mixed))
    return [gradient, 4 * scale**2 * (mean + spread), 4 * scale**2 * (mean - spread)]


def _lines(plane: tf.Tensor) -> list[tf.Tensor]:
    """Returns for each length how far the darkest and the brightest line through a pixel lie from the mean line."""
    kernels = _line_kernels()
    padded = tf.transpose(_with_edge_repeated(plane, len(kernels) // 2), [0, 2, 3, 1])
    along = convolve(tf.ensure_shape(padded, [plane.shape[0], None, None, 1]), tf.constant(kernels), 1, "VALID")
    along = tf.split(tf.transpose(along, [0, 3, 1, 2]), len(_LINE_LENGTHS), axis=1)
    return [2 * extreme(each, 1, keepdims=True) for each in along for extreme in (tf.reduce_min, tf.reduce_max)]


@functools.cache
def _line_kernels() -> np.ndarray:
    """Returns [17, 17, 1, lengths * directions]: the mean along a line, less the mean over all directions."""
    rows, columns = np.mgrid[-8:9, -8:9][..., None]
    angles = np.arange(_DIRECTIONS) * np.pi / _DIRECTIONS
    along = columns * np.cos(angles) + rows * np.sin(angles)
    across = rows * np.cos(angles) - columns * np.sin(angles)
    kernels = []
    for length in _LINE_LENGTHS:
        lines = np.exp(-0.5 * np.minimum(np.square(along / length) + np.square(across / _LINE_WIDTH), 60))
        lines /= lines.sum(axis=(0, 1))
        kernels.append(lines - lines.mean(axis=2, keepdims=True))
    return np.concatenate(kernels, axis=2)[:, :, None].astype(np.float32)
