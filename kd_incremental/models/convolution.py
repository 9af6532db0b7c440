"""Convolutions that are fast on every processor, whatever the batch size.

Without AVX-512, oneDNN has no fast kernel for a convolution of one image with a variable filter. It falls back on its
reference kernel (`ONEDNN_VERBOSE=1` shows `ref:any`), which is hundreds of times slower. So no graph of ours holds such
a convolution. That also protects an exported model, whose process may have oneDNN on or off.
"""

import tensorflow as tf


def pointwise(x: tf.Tensor, matrix: tf.Tensor) -> tf.Tensor:
    """A 1x1 convolution of [batch, height, width, inputs] as one matrix product, whose gradients are faster too."""
    inputs, outputs = matrix.shape
    product = tf.reshape(tf.reshape(x, [-1, inputs]) @ matrix, tf.concat([tf.shape(x)[:3], [outputs]], 0))
    return tf.ensure_shape(product, [*x.shape[:3], outputs])


def convolve(x: tf.Tensor, kernel: tf.Tensor, stride: int, padding: str) -> tf.Tensor:
    """The result of `tf.nn.conv2d`, for a square kernel."""
    if kernel.shape[0] == 1:
        return pointwise(x if stride == 1 else x[:, ::stride, ::stride], tf.squeeze(kernel, [0, 1]))
    if (x.shape[0] or 1) > 1:
        return tf.nn.conv2d(x, kernel, stride, padding)
    return _in_two_halves(x, kernel, stride, padding)


def _in_two_halves(x: tf.Tensor, kernel: tf.Tensor, stride: int, padding: str) -> tf.Tensor:
    """Convolves the upper and the lower half as a batch of two. They overlap, so the rows at the cut are exact."""
    size = kernel.shape[0]
    height = tf.shape(x)[1]
    spoiled = size // 2  # At most this many of the lower half's first rows see padding where the image goes on.
    skipped = tf.maximum(height - size - spoiled * stride, 0) // (2 * stride)
    halves = tf.concat([x[:, : height - skipped * stride], x[:, skipped * stride :]], axis=0)
    upper, lower = tf.split(tf.nn.conv2d(halves, kernel, stride, padding), 2)
    lost = size - 1 if padding == "VALID" else 0
    rows, columns = (side and -((lost - side) // stride) for side in x.shape[1:3])
    whole = tf.concat([upper[:, : skipped + spoiled], lower[:, spoiled:]], axis=1)
    return tf.ensure_shape(whole, [x.shape[0], rows, columns, kernel.shape[3]])


def shifted_sum(taps: list[tf.Tensor], rate: int, axis: int) -> tf.Tensor:
    """taps[0][i - rate] + taps[1][i] + taps[2][i + rate] along `axis`, with zeros beyond the edges."""
    before, centre, after = taps
    along = [int(i == axis) for i in range(4)]
    # tf.slice, because the gradient of Python's slices is several times slower.
    before = tf.slice(tf.pad(before, [[rate * on, 0] for on in along]), [0] * 4, tf.shape(centre))
    after = tf.slice(tf.pad(after, [[0, rate * on] for on in along]), [rate * on for on in along], [-1] * 4)
    return centre + tf.ensure_shape(before, centre.shape) + after


def convolve_by_taps(x: tf.Tensor, kernel: tf.Tensor, rate: int) -> tf.Tensor:
    """A 1x1 or dilated 3x3 convolution, with SAME padding, as matrix products that are shifted and summed."""
    taps = [pointwise(x, tap) for tap in tf.unstack(tf.reshape(kernel, [-1, *kernel.shape[2:]]))]
    if len(taps) > 1:
        taps = [shifted_sum([shifted_sum(taps[i : i + 3], rate, axis=2) for i in (0, 3, 6)], rate, axis=1)]
    return tf.ensure_shape(taps[0], [*x.shape[:3], kernel.shape[3]])
