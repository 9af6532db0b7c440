"""MobileNetV2 (Sandler et al., 2018), dilated."""

from typing import ClassVar

import tensorflow as tf

from kd_incremental.models.encoders.encoder import Encoder, WeightsFormat, tensorflow_names, torchvision_names
from kd_incremental.models.styles import Style

# Output channels, units and stride of each group.
_GROUPS = ((16, 1, 1), (24, 2, 2), (32, 3, 2), (64, 4, 2), (96, 3, 1), (160, 3, 2), (320, 1, 1))
# The units that end the first four blocks: the last at each of the nominal strides 2, 4, 8 and 16.
_BLOCK_ENDS = (0, 2, 5, 12)
# Every unit but the first widens its input this many times, before its depthwise convolution.
_EXPANSION = 6


def _units() -> list[tuple[int, int]]:
    """Returns the output channels and the nominal stride of each unit. Only the first of a group strides."""
    units = []
    for outputs, count, stride in _GROUPS:
        units.append((outputs, stride))
        units += [(outputs, 1)] * (count - 1)
    return units


def _keras_names(key: str) -> list[str]:
    """Returns the names that `keras.applications` gives to the five tensors of the convolution `key`."""
    if key == "stem":
        return tensorflow_names("Conv1/kernel", "bn_Conv1")
    if key == "top":
        return tensorflow_names("Conv_1/kernel", "Conv_1_bn")
    unit, part = key.split("_")
    layer = f"expanded_conv_{part}" if unit == "0" else f"block_{unit}_{part}"
    return tensorflow_names(f"{layer}/kernel", f"{layer}_BN")


def _torchvision_names(key: str) -> list[str]:
    """Returns the names that torchvision gives to the five tensors of the convolution `key`."""
    if key == "stem":
        return torchvision_names("features.0.0", "features.0.1")
    if key == "top":
        return torchvision_names("features.18.0", "features.18.1")
    unit, part = key.split("_")
    block = f"features.{int(unit) + 1}.conv"
    parts = ("depthwise", "project") if unit == "0" else ("expand", "depthwise", "project")
    index = parts.index(part)
    if part == "project":  # Its convolution and norm are members of the block itself, not of a module inside it.
        return torchvision_names(f"{block}.{index}", f"{block}.{index + 1}")
    return torchvision_names(f"{block}.{index}.0", f"{block}.{index}.1")


class MobileNetV2(Encoder):
    """A stem, 17 inverted residual units and a 1x1 convolution. Past the output stride, dilation replaces striding.

    The convolutions are named `stem`, `UNIT_PART` and `top`. Units count from 0, and their parts are `expand`,
    `depthwise` and `project`. Unit 0 does not expand.
    """

    channels = 1280
    formats: ClassVar = {
        "keras": WeightsFormat("keras_mobilenet", _keras_names),
        "torchvision": WeightsFormat("torchvision", _torchvision_names),
    }
    # At Glorot's scale the first logits are loud noise, and training silences them by killing the features.
    decoder_gain = 0.01

    def __init__(self, style: Style, output_stride: int) -> None:
        super().__init__(style, output_stride)
        relu6 = tf.nn.relu6
        self.add("stem", 3, 32, 3, stride=self.downsample(2).stride, activation=relu6)
        inputs = 32
        residual = []
        for unit, (outputs, nominal_stride) in enumerate(_units()):
            stride, rate, _ = self.downsample(nominal_stride)
            width = inputs
            if unit > 0:
                width = _EXPANSION * inputs
                self.add(f"{unit}_expand", inputs, width, 1, activation=relu6)
            self.add(f"{unit}_depthwise", width, width, 3, stride=stride, rate=rate, depthwise=True, activation=relu6)
            is_residual = inputs == outputs
            self.add(f"{unit}_project", width, outputs, 1, activation=None, initial_gamma=0.1 if is_residual else 1)
            residual.append(is_residual)
            inputs = outputs
        self.add("top", inputs, self.channels, 1, activation=relu6)
        self.residual = tuple(residual)
        """Whether each unit adds its input to its output."""

    def adapt_to_fixed_norms(self) -> None:
        """Moves every stored variance into its kernel."""
        # Under fixed statistics a channel learns at the rate divided by its stored variance. Some of
        # MobileNetV2's variances are near zero, and those channels wreck the network within a few updates.
        for conv in self.convs.values():
            conv.absorb_variance()

    def blocks(self, x: tf.Tensor) -> list[tf.Tensor]:
        """Returns the outputs of the units in `_BLOCK_ENDS`, and then that of `top`."""
        x = self.convs["stem"](x)
        outputs = []
        for unit, is_residual in enumerate(self.residual):
            y = self.convs[f"{unit}_expand"](x) if unit > 0 else x
            y = self.convs[f"{unit}_depthwise"](y)
            y = self.convs[f"{unit}_project"](y)
            x = x + y if is_residual else y
            if unit in _BLOCK_ENDS:
                outputs.append(x)
        return [*outputs, self.convs["top"](x)]
