"""The three bilinear rules that enlarge a decoder's logits to the size of the image.

A patch is one position of the small feature map. Along each axis, patch i is centred on pixel i * stride.

`original` is TensorFlow 1's rule, as in the authors' code: it stretches the patches over the image. That moves each
patch off its own pixel, by an amount that depends on the image's size. A model learns to undo the shift at its crops'
size, and its masks are then a little low and to the right on other sizes.

`aligned` pads the image to a whole number of strides plus one, and puts patch i on pixel i * stride at every size.

`half_pixel` is DeepLab-v3's rule, as in the later methods' programs: it stretches with half-pixel centres, as
`tf.image.resize` does.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import tensorflow as tf


@dataclass(frozen=True)
class Upsampling:
    """One rule of upsampling, with the padding that it needs before the encoder.

    Attributes:
        rule: "original", "aligned" or "half_pixel".
        stride: The encoder's output stride: the pixels between two patches.
    """

    rule: str
    stride: int

    def pad(self, images: tf.Tensor, fill: Sequence[float]) -> tf.Tensor:
        """Pads images at the bottom and the right, to the size that `padded` gives.

        Args:
            images: RGB [batch, height, width, 3].
            fill: The colour of the padding.

        Returns:
            The encoder's input: float32 [batch, padded height, padded width, 3], or `images` themselves if they are
            known to need no padding.
        """
        already_fit = all(side and side % self.stride == 1 for side in images.shape[1:3])
        if self.rule != "aligned" or already_fit:
            return images
        size = tf.shape(images)[1:3]
        extra = self.padded(size) - size
        margins = [[0, 0], [0, extra[0]], [0, extra[1]], [0, 0]]
        # tf.pad fills with one number, not a colour. So the colour is added through a mask that is 1 on the margins.
        on_margin = tf.pad(tf.zeros_like(images[:1, :, :, :1], tf.float32), margins, constant_values=1)
        padded = tf.pad(tf.cast(images, tf.float32), margins) + on_margin * fill
        return tf.ensure_shape(padded, [None, None, None, 3])

    def padded(self, size: tf.Tensor) -> tf.Tensor:
        """Returns the (height, width) that the encoder gets for an image of this `size`.

        Under "aligned", each side is rounded up to a whole number of strides plus one. Other rules leave it as it is.
        """
        if self.rule != "aligned":
            return size
        # This is ceil((size - 1) / stride) without dividing a negative number, whose result runtimes disagree about.
        whole_strides = (size + self.stride - 2) // self.stride
        return whole_strides * self.stride + 1

    def __call__(self, patches: tf.Tensor, size: tf.Tensor) -> tf.Tensor:
        """Enlarges a decoder's output to the size of its image.

        Args:
            patches: [batch, rows, columns, channels], computed from the result of `pad`.
            size: The image's (height, width) before `pad`.

        Returns:
            float32 [batch, height, width, channels].
        """
        if self.rule == "aligned":
            enlarged = tf.raw_ops.ResizeBilinear(images=patches, size=self.padded(size), align_corners=True)
            return enlarged[:, : size[0], : size[1]]
        return tf.raw_ops.ResizeBilinear(images=patches, size=size, half_pixel_centers=self.rule == "half_pixel")

    def transposed(self, labels: np.ndarray, patches: Sequence[int], classes: int) -> np.ndarray:
        """Applies the transpose of this rule to one image's one-hot labels, which gives ridge its targets.

        Each pixel hands its label back to the four patches that it is interpolated from, with the same weights.
        Counting the pixels in that way spares the memory of the one-hot image.

        Args:
            labels: Class numbers [height, width]. Those from `classes` up, such as void, add nothing.
            patches: The (rows, columns) of the feature map.
            classes: The number of classes.

        Returns:
            float64 [rows, columns, classes]: how many pixels of each class each patch feeds.
        """
        height, width = labels.shape
        rows, columns = patches
        slots = classes + 1  # The last one collects the labels that add nothing.
        slot_of_pixel = np.minimum(labels, classes)
        row_neighbours = self._neighbours(height, rows)
        column_neighbours = self._neighbours(width, columns)
        counts = np.zeros(rows * columns * slots)
        for row, row_weight in row_neighbours:
            for column, column_weight in column_neighbours:
                patch_of_pixel = row[:, None] * columns + column
                bins = patch_of_pixel * slots + slot_of_pixel
                weights = np.outer(row_weight, column_weight)
                counts += np.bincount(bins.ravel(), weights.ravel(), minlength=len(counts))
        return counts.reshape(rows, columns, slots)[..., :classes]

    def _neighbours(self, pixels: int, patches: int) -> list[tuple[np.ndarray, np.ndarray]]:
        """Finds, along one axis, the two patches that each pixel is interpolated between.

        Args:
            pixels: The image's height or width.
            patches: The feature map's.

        Returns:
            (indices, weights) of the patch before each pixel, and the same of the patch after it. Each is [pixels].
        """
        patches_per_pixel = 1 / self.stride if self.rule == "aligned" else patches / pixels
        positions = np.arange(pixels) * patches_per_pixel
        if self.rule == "half_pixel":
            positions = np.maximum(positions + (patches_per_pixel - 1) / 2, 0)
        before = positions.astype(np.int64)
        after = np.minimum(before + 1, patches - 1)
        fraction = positions - before
        return [(before, 1 - fraction), (after, fraction)]
