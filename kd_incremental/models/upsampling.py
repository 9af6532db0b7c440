"""The rules that enlarge a decoder's patches to an image's pixels.

`original` is TensorFlow 1's, as in the authors' code: it stretches the patches over the image. Patch i sees pixel
i * stride, so the stretch misplaces it, by an amount that depends on the image's size. A model learns to undo that at
its crops' size, and its masks are then a little low and to the right on other sizes.

`aligned` pads the image to a whole number of strides plus one, and puts patch i on pixel i * stride at every size.

`half_pixel` is DeepLab-v3's, as in the later methods' programs: it stretches between the pixels' centres.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import tensorflow as tf


@dataclass(frozen=True)
class Upsampling:
    rule: str
    stride: int

    def pad(self, images: tf.Tensor, fill: Sequence[float]) -> tf.Tensor:
        """What the encoder gets for images [batch, height, width, 3]."""
        if self.rule != "aligned" or all(side and side % self.stride == 1 for side in images.shape[1:3]):
            return images
        extra = self.padded(tf.shape(images)[1:3]) - tf.shape(images)[1:3]
        margins = [[0, 0], [0, extra[0]], [0, extra[1]], [0, 0]]
        outside = tf.pad(tf.zeros_like(images[:1, :, :, :1], tf.float32), margins, constant_values=1)
        return tf.ensure_shape(tf.pad(tf.cast(images, tf.float32), margins) + outside * fill, [None, None, None, 3])

    def padded(self, size: tf.Tensor) -> tf.Tensor:
        # No modulo of a negative number: runtimes disagree about its sign.
        return (size + self.stride - 2) // self.stride * self.stride + 1 if self.rule == "aligned" else size

    def __call__(self, patches: tf.Tensor, size: tf.Tensor) -> tf.Tensor:
        if self.rule == "aligned":
            padded = self.padded(size)
            return tf.raw_ops.ResizeBilinear(images=patches, size=padded, align_corners=True)[:, : size[0], : size[1]]
        return tf.raw_ops.ResizeBilinear(images=patches, size=size, half_pixel_centers=self.rule == "half_pixel")

    def transposed(self, labels: np.ndarray, patches: Sequence[int], classes: int) -> np.ndarray:
        """The transpose of this rule, on one-hot `labels` [height, width]: float64 [rows, columns, classes].

        Labels from `classes` up add nothing. Counting pixels spares the memory of the one-hot image.
        """
        rows, columns = (self._taps(pixels, count) for pixels, count in zip(labels.shape, patches, strict=True))
        bins = patches[0] * patches[1] * (classes + 1)
        values = np.minimum(labels, classes)
        total = np.zeros(bins)
        for row, row_weight in rows:
            for column, column_weight in columns:
                places = (row[:, None] * patches[1] + column) * (classes + 1) + values
                total += np.bincount(places.ravel(), np.outer(row_weight, column_weight).ravel(), bins)
        return total.reshape(*patches, -1)[..., :classes]

    def _taps(self, pixels: int, patches: int) -> list[tuple[np.ndarray, np.ndarray]]:
        """Along one axis, the two patches that each pixel reads, and their weights."""
        places = np.arange(pixels) * (1 / self.stride if self.rule == "aligned" else patches / pixels)
        if self.rule == "half_pixel":
            places = np.maximum(places + (patches / pixels - 1) / 2, 0)
        lower = places.astype(np.int64)
        return [(lower, 1 - (places - lower)), (np.minimum(lower + 1, patches - 1), places - lower)]
