"""Five convolutions: enough for `shapes`, and for tests."""

import tensorflow as tf

from kd_incremental.core.model_spec import BLOCKS
from kd_incremental.models.encoders.encoder import Encoder
from kd_incremental.models.styles import Style


class TinyNet(Encoder):
    channels = 48

    def __init__(self, style: Style, output_stride: int) -> None:
        super().__init__(style, output_stride)
        inputs = 3
        for name, outputs, nominal in zip(BLOCKS, (16, 32, 32, 32, self.channels), (2, 2, 1, 1, 1), strict=True):
            self.add(name, inputs, outputs, 3, stride=self.downsample(nominal)[0])
            inputs = outputs

    def blocks(self, x: tf.Tensor) -> list[tf.Tensor]:
        outputs = []
        for name in BLOCKS:
            x = self.convs[name](x)
            outputs.append(x)
        return outputs
