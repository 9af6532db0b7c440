"""What the encoders share."""

from typing import Any

import keras
import tensorflow as tf

from kd_incremental.core.model_spec import BLOCKS, STAGES
from kd_incremental.models.conv_norm import ConvNorm
from kd_incremental.models.styles import Style


class Encoder(keras.layers.Layer):
    """RGB 0..255 [batch, height, width, 3] in; the outputs of the five blocks out."""

    channels: int
    decoder_gain = 1.0
    """Scales the random start of the decoder on top."""

    def __init__(self, style: Style, output_stride: int) -> None:
        super().__init__(name="encoder", autocast=False)
        self.style = style
        self.convs: dict[str, ConvNorm] = {}
        """In the order of the main path. The names are those of stored models: keep them."""
        self._output_stride, self._stride, self._rate = output_stride, 1, 1
        self.built = True

    @property
    def stride(self) -> int:
        """The pixels between two cells. A shallow network stops short of the stride that was asked for."""
        return self._stride

    def add(self, name: str, inputs: int, outputs: int, size: int, **options: Any) -> None:
        self.convs[name] = ConvNorm(inputs, outputs, size, self.style, name=name, **options)

    def downsample(self, stride: int) -> tuple[int, int, int]:
        """Takes the next nominal stride, or trades it for dilation once the output stride is reached.

        Returns the stride to use, and the dilation rates up to and after the strided convolution.
        """
        before = self._rate
        if self._stride >= self._output_stride:
            self._rate *= stride
            return 1, before, self._rate
        self._stride *= stride
        return stride, before, before

    def adapt_to_fixed_norms(self) -> None:
        """Called before statistics from batches are held fixed. It must not change what the encoder computes."""

    def call(self, images: tf.Tensor, training: bool | None = None) -> dict[str, tf.Tensor]:
        """Keras passes `training` on to the convolutions."""
        x = tf.cast(images, tf.float32)
        if self.style.bgr:
            x = tf.reverse(x, [-1])
        x = tf.cast((x - self.style.mean) / self.style.std, self.compute_dtype)
        outputs = self.blocks(x)
        return dict(zip((*BLOCKS, *STAGES), (*outputs[:5], *outputs[-4:]), strict=True))

    def blocks(self, x: tf.Tensor) -> list[tf.Tensor]:
        """The five blocks; then the four stages, if they are not simply the last four blocks."""
        raise NotImplementedError
