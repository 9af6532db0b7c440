"""A dilated 3x3 convolution as nine matrix products, shifted and summed."""

import tensorflow as tf


def shifted_sum(taps: list[tf.Tensor], rate: int, axis: int) -> tf.Tensor:
    """taps[0][i - rate] + taps[1][i] + taps[2][i + rate] along `axis`, with zeros beyond the edges."""
    before, centre, after = taps
    along = [int(i == axis) for i in range(4)]
    # tf.slice, because the gradient of Python's slices is several times slower.
    before = tf.slice(tf.pad(before, [[rate * on, 0] for on in along]), [0] * 4, tf.shape(centre))
    after = tf.slice(tf.pad(after, [[0, rate * on] for on in along]), [rate * on for on in along], [-1] * 4)
    return centre + tf.ensure_shape(before, centre.shape) + after


def convolve_by_taps(x: tf.Tensor, kernel: tf.Tensor, rate: int) -> tf.Tensor:
    """With SAME padding and stride 1. The kernel is 1x1 or 3x3."""
    inputs, outputs = kernel.shape[2:]
    cells, shape = tf.reshape(x, [-1, inputs]), tf.concat([tf.shape(x)[:3], [outputs]], 0)
    taps = [tf.reshape(cells @ tap, shape) for tap in tf.unstack(tf.reshape(kernel, [-1, inputs, outputs]))]
    if len(taps) > 1:
        taps = [shifted_sum([shifted_sum(taps[i : i + 3], rate, axis=2) for i in (0, 3, 6)], rate, axis=1)]
    return tf.ensure_shape(taps[0], [*x.shape[:3], outputs])
