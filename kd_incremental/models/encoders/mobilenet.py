"""MobileNetV2 (Sandler et al., 2018), dilated."""

from typing import ClassVar

import tensorflow as tf

from kd_incremental.models.encoders.encoder import Encoder, WeightsFormat, tensorflow_names, torchvision_names
from kd_incremental.models.styles import Style

# Output channels, units and stride of each group.
_GROUPS = ((16, 1, 1), (24, 2, 2), (32, 3, 2), (64, 4, 2), (96, 3, 1), (160, 3, 2), (320, 1, 1))
# The last unit at each of the first four nominal resolutions.
_BLOCK_ENDS = (0, 2, 5, 12)


def _keras_names(key: str) -> list[str]:
    if key in ("stem", "top"):
        return tensorflow_names(*(("Conv1/kernel", "bn_Conv1") if key == "stem" else ("Conv_1/kernel", "Conv_1_bn")))
    unit, part = key.split("_")
    place = f"expanded_conv_{part}" if unit == "0" else f"block_{unit}_{part}"
    return tensorflow_names(f"{place}/kernel", f"{place}_BN")


def _torchvision_names(key: str) -> list[str]:
    if key in ("stem", "top"):
        block = "features.0" if key == "stem" else "features.18"
        return torchvision_names(f"{block}.0", f"{block}.1")
    unit, part = key.split("_")
    block = f"features.{int(unit) + 1}.conv"
    place = ("expand", "depthwise", "project").index(part) - (unit == "0")  # Unit 0 does not expand.
    if part == "project":
        return torchvision_names(f"{block}.{place}", f"{block}.{place + 1}")
    return torchvision_names(f"{block}.{place}.0", f"{block}.{place}.1")


class MobileNetV2(Encoder):
    """Convolutions are named `stem`, `UNIT_PART` (units 0 to 16; expand, depthwise, project) and `top`."""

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
        self.add("stem", 3, 32, 3, stride=self.downsample(2)[0], activation=relu6)
        inputs = 32
        residual = []
        units = [(outputs, 1 if i else stride) for outputs, count, stride in _GROUPS for i in range(count)]
        for unit, (outputs, nominal) in enumerate(units):
            stride, rate, _ = self.downsample(nominal)
            wide = 6 * inputs if unit else inputs
            if unit:
                self.add(f"{unit}_expand", inputs, wide, 1, activation=relu6)
            self.add(f"{unit}_depthwise", wide, wide, 3, stride=stride, rate=rate, depthwise=True, activation=relu6)
            residual.append(inputs == outputs)
            self.add(f"{unit}_project", wide, outputs, 1, activation=None, initial_gamma=0.1 if residual[-1] else 1)
            inputs = outputs
        self.add("top", inputs, self.channels, 1, activation=relu6)
        self.residual = tuple(residual)

    def adapt_to_fixed_norms(self) -> None:
        # Under fixed statistics a channel learns at the rate divided by its stored variance. Some of
        # MobileNetV2's variances are near zero, and those channels wreck the network within a few updates.
        for conv in self.convs.values():
            conv.absorb_variance()

    def blocks(self, x: tf.Tensor) -> list[tf.Tensor]:
        x = self.convs["stem"](x)
        outputs = []
        for unit, residual in enumerate(self.residual):
            y = self.convs[f"{unit}_expand"](x) if unit else x
            y = self.convs[f"{unit}_project"](self.convs[f"{unit}_depthwise"](y))
            x = x + y if residual else y
            if unit in _BLOCK_ENDS:
                outputs.append(x)
        return [*outputs, self.convs["top"](x)]
