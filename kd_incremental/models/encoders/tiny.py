"""Five convolutions: enough for `shapes`, and for tests."""

import tensorflow as tf

from kd_incremental.core.model_spec import BLOCKS
from kd_incremental.models.encoders.encoder import Encoder
from kd_incremental.models.styles import Style


class TinyNet(Encoder):
    """An encoder with one 3x3 convolution for each block, and an output stride of at most 4."""

    channels = 48

    def __init__(self, style: Style, output_stride: int) -> None:
        super().__init__(style, output_stride)
        widths = (16, 32, 32, 32, self.channels)
        nominal_strides = (2, 2, 1, 1, 1)
        inputs = 3
        for name, outputs, nominal_stride in zip(BLOCKS, widths, nominal_strides, strict=True):
            self.add(name, inputs, outputs, 3, stride=self.downsample(nominal_stride).stride)
            inputs = outputs

    def blocks(self, x: tf.Tensor) -> list[tf.Tensor]:
        """Returns the output of each convolution."""
        outputs = []
        for name in BLOCKS:
            x = self.convs[name](x)
            outputs.append(x)
        return outputs
