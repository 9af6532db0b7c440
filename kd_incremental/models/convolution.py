"""Convolutions that are fast on every processor, whatever the batch size.

Without AVX-512, oneDNN has no fast kernel for a convolution of one image with a variable filter. It falls back on its
reference kernel (`ONEDNN_VERBOSE=1` shows `ref:any`), which is hundreds of times slower. So no graph of ours holds such
a convolution. That also protects an exported model, whose process may have oneDNN on or off.
"""

import math

import tensorflow as tf


def pointwise(x: tf.Tensor, matrix: tf.Tensor) -> tf.Tensor:
    """Applies a 1x1 convolution as one matrix product, whose gradients are faster too.

    Args:
        x: [batch, height, width, inputs].
        matrix: [inputs, outputs].

    Returns:
        [batch, height, width, outputs].
    """
    inputs, outputs = matrix.shape
    product = tf.reshape(x, [-1, inputs]) @ matrix
    output_shape = tf.concat([tf.shape(x)[:3], [outputs]], axis=0)
    return tf.ensure_shape(tf.reshape(product, output_shape), [*x.shape[:3], outputs])


def convolve(x: tf.Tensor, kernel: tf.Tensor, stride: int, padding: str) -> tf.Tensor:
    """Computes what `tf.nn.conv2d` does, but never gives it a batch of one image.

    Args:
        x: [batch, height, width, inputs].
        kernel: [size, size, inputs, outputs].
        stride: The stride along both axes.
        padding: "SAME" or "VALID".

    Returns:
        [batch, rows, columns, outputs].
    """
    if kernel.shape[0] == 1:
        sampled = x if stride == 1 else x[:, ::stride, ::stride]
        return pointwise(sampled, tf.squeeze(kernel, [0, 1]))
    batch_size = x.shape[0]
    if batch_size is not None and batch_size > 1:
        return tf.nn.conv2d(x, kernel, stride, padding)
    return _convolve_in_halves(x, kernel, stride, padding)


def _convolve_in_halves(x: tf.Tensor, kernel: tf.Tensor, stride: int, padding: str) -> tf.Tensor:
    """Computes `tf.nn.conv2d` with the upper and the lower half of each image as separate members of the batch.

    The halves overlap, so that the rows at the cut are exact.
    """
    size = kernel.shape[0]
    height = tf.shape(x)[1]
    # At most this many of the lower half's first output rows see padding where the image goes on.
    inexact_rows = size // 2
    # The lower half starts this many output rows down. It is a whole number of strides, so both halves share a grid.
    offset = tf.maximum(height - size - inexact_rows * stride, 0) // (2 * stride)
    halves = tf.concat([x[:, : height - offset * stride], x[:, offset * stride :]], axis=0)
    upper, lower = tf.split(tf.nn.conv2d(halves, kernel, stride, padding), 2)
    whole = tf.concat([upper[:, : offset + inexact_rows], lower[:, inexact_rows:]], axis=1)
    rows, columns = (_output_side(side, size, stride, padding) for side in x.shape[1:3])
    return tf.ensure_shape(whole, [x.shape[0], rows, columns, kernel.shape[3]])


def _output_side(side: int | None, size: int, stride: int, padding: str) -> int | None:
    """Returns the height or width of a convolution's output, or None if that of its input is unknown."""
    if not side:
        return side
    positions = side - (size - 1) if padding == "VALID" else side
    return math.ceil(positions / stride)


def shifted_sum(terms: list[tf.Tensor], rate: int, axis: int) -> tf.Tensor:
    """Adds three feature maps as a dilated kernel of length 3 does along one axis.

    Args:
        terms: The maps [batch, height, width, channels] of the kernel's first, middle and last position.
        rate: The dilation rate.
        axis: 1 to shift along the height, or 2 along the width.

    Returns:
        A map of the same shape. At index i of the axis it is first[i - rate] + middle[i] + last[i + rate], with zeros
        beyond the edges.
    """
    first, middle, last = terms
    shifts = [rate if each == axis else 0 for each in range(4)]
    # tf.slice, because the gradient of Python's slices is several times slower.
    first = tf.pad(first, [[shift, 0] for shift in shifts])
    first = tf.slice(first, begin=[0, 0, 0, 0], size=tf.shape(middle))
    last = tf.pad(last, [[0, shift] for shift in shifts])
    last = tf.slice(last, begin=shifts, size=[-1, -1, -1, -1])
    return middle + tf.ensure_shape(first, middle.shape) + last


def convolve_by_products(x: tf.Tensor, kernel: tf.Tensor, rate: int) -> tf.Tensor:
    """Convolves with SAME padding and stride 1, by one matrix product for each position of the kernel.

    Args:
        x: [batch, height, width, inputs].
        kernel: [1, 1, inputs, outputs] or [3, 3, inputs, outputs].
        rate: The dilation rate.

    Returns:
        [batch, height, width, outputs].
    """
    inputs, outputs = kernel.shape[2:]
    matrices = tf.unstack(tf.reshape(kernel, [-1, inputs, outputs]))
    products = [pointwise(x, matrix) for matrix in matrices]
    if len(products) == 1:
        result = products[0]
    else:
        kernel_rows = [shifted_sum(products[start : start + 3], rate, axis=2) for start in (0, 3, 6)]
        result = shifted_sum(kernel_rows, rate, axis=1)
    return tf.ensure_shape(result, [*x.shape[:3], outputs])
