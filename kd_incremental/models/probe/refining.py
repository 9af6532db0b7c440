"""From the head's logits for each patch to those that are predicted with. Nothing here is learned."""

from typing import NamedTuple

import tensorflow as tf

FINER = 4
"""The smoothed scores have this many times the rows and columns."""
_ROUNDS = 3
_DILATIONS = (1, 2, 4)
_REACH = max(_DILATIONS)
_OFFSETS = [(y * step, x * step) for step in _DILATIONS for y in (-1, 0, 1) for x in (-1, 0, 1) if y or x]


class Refined(NamedTuple):
    """A tile's logits, [batch, rows, columns, classes]."""

    final: tf.Tensor
    before_presence: tf.Tensor
    """Logits in which a faint object still shows. They may be on a coarser grid."""


def refined(
    of_patches: tf.Tensor, fitted: tf.Tensor, presence_power: float, of_pixels: tf.Tensor | None = None
) -> Refined:
    """Returns the logits to predict with.

    Args:
        of_patches: The head's logits for each patch, [batch, rows, columns, classes].
        fitted: The images that the encoder saw.
        presence_power: That of `with_presence`.
        of_pixels: What a pixel stage adds, [batch, height, width, classes]. The result then has that size.
    """
    if of_pixels is None:
        return Refined(smoothed(with_presence(of_patches, presence_power), fitted), of_patches)
    logits = tf.image.resize(smoothed(of_patches, fitted), tf.shape(of_pixels)[1:3]) + of_pixels
    return Refined(with_presence(logits, presence_power), logits)


def with_presence(logits: tf.Tensor, power: float) -> tf.Tensor:
    """Lowers the classes that no place in the photo is sure of, such as a bit of sheep on a cow.

    Each class's probability is multiplied by its highest one in the photo, to this power. That alone makes the model
    too sure of itself, so a temperature follows. It changes no mask, and fits held-out pixels at the power 2.
    """
    return (logits + power * tf.reduce_max(tf.nn.log_softmax(logits), [1, 2], keepdims=True)) / (1 + power / 4)


def smoothed(scores: tf.Tensor, images: tf.Tensor) -> tf.Tensor:
    """Pixel-adaptive mask refinement (Araslanov and Roth, 2020), which moves boundaries onto the photo's edges.

    In each round a point takes the mean of 24 neighbours, weighted by how near their colours are to its own.
    """
    size = FINER * tf.shape(scores)[1:3]
    guide = tf.nn.avg_pool2d(tf.image.resize(images, 2 * size), 2, 2, "VALID")
    # Channels first: the products below then run along whole rows.
    guide, scores = (tf.transpose(x, [0, 3, 1, 2]) for x in (guide, tf.image.resize(scores, size)))
    gaps = tf.stack(_neighbours(guide)) - guide
    spread = tf.sqrt(tf.reduce_mean(tf.square(gaps - tf.reduce_mean(gaps, 0)), 0))
    distance = tf.reduce_mean(tf.abs(gaps) / (0.1 * spread + 0.01), 2, keepdims=True)
    nearness = tf.exp(tf.reduce_min(distance, 0) - distance)
    weights = tf.unstack(nearness / tf.reduce_sum(nearness, 0), len(_OFFSETS))
    for _ in range(_ROUNDS):
        scores = tf.add_n([weight * other for weight, other in zip(weights, _neighbours(scores), strict=True)])
    return tf.transpose(scores, [0, 2, 3, 1])


def _neighbours(x: tf.Tensor) -> list[tf.Tensor]:
    """[batch, channels, rows, columns], shifted by each offset. The edge is repeated."""
    shape = tf.shape(x)
    x = tf.concat([x[:, :, :1]] * _REACH + [x] + [x[:, :, -1:]] * _REACH, 2)
    x = tf.concat([x[..., :1]] * _REACH + [x] + [x[..., -1:]] * _REACH, 3)
    return [tf.slice(x, [0, 0, _REACH + down, _REACH + right], shape) for down, right in _OFFSETS]
