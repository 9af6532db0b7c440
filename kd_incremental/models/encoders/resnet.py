"""ResNet-50 and ResNet-101 (He et al., 2016), dilated."""

from typing import ClassVar

import tensorflow as tf

from kd_incremental.models.conv_norm import pad_for_stride
from kd_incremental.models.encoders.encoder import Encoder, WeightsFormat, tensorflow_names, torchvision_names
from kd_incremental.models.styles import Style


def _keras_names(key: str) -> list[str]:
    place = "conv1"
    if key != "stem":
        stage, unit, part = key.split("_")
        place = f"conv{stage}_block{int(unit) + 1}_{('shortcut', 'a', 'b', 'c').index(part)}"
    return tensorflow_names(f"{place}_conv/kernel", f"{place}_bn")


def _torchvision_names(key: str) -> list[str]:
    if key == "stem":
        return torchvision_names("conv1", "bn1")
    stage, unit, part = key.split("_")
    block = f"layer{int(stage) - 1}.{unit}"
    if part == "shortcut":
        return torchvision_names(f"{block}.downsample.0", f"{block}.downsample.1")
    number = "abc".index(part) + 1
    return torchvision_names(f"{block}.conv{number}", f"{block}.bn{number}")


def original_names(key: str) -> list[str]:
    """ResNet-101's tensor names in the authors' TensorFlow 1 checkpoints."""
    if key == "stem":
        return tensorflow_names("conv1/weights", "bn_conv1")
    stage, unit, part = key.split("_")
    letter = f"b{unit}" if stage in "34" and unit != "0" else "abc"[int(unit)]
    place = f"{stage}{letter}_branch{'1' if part == 'shortcut' else '2' + part}"
    return tensorflow_names(f"res{place}/weights", f"bn{place}")


class ResNet50(Encoder):
    """Convolutions are named `stem` and `STAGE_UNIT_PART`: stages 2 to 5, parts a, b, c and shortcut."""

    channels = 2048
    depths = (3, 4, 6, 3)
    formats: ClassVar = {
        "keras": WeightsFormat("keras_resnet", _keras_names),
        "torchvision": WeightsFormat("torchvision", _torchvision_names),
    }

    def __init__(self, style: Style, output_stride: int) -> None:
        super().__init__(style, output_stride)
        # No batch statistics tame a random start, so small gammas on the stem and the residuals do.
        self.add("stem", 3, 64, 7, stride=2, initial_gamma=style.std[0] / 64)
        self.downsample(4)
        inputs = 64
        for stage, depth in enumerate(self.depths, start=2):
            width = 16 * 2**stage
            for unit in range(depth):
                stride, before, after = self.downsample(2 if unit == 0 and stage > 2 else 1)
                first, second, rate = (1, stride, before) if style.stride_on_3x3 else (stride, 1, after)
                name = f"{stage}_{unit}"
                self.add(f"{name}_a", inputs, width, 1, stride=first)
                self.add(f"{name}_b", width, width, 3, stride=second, rate=rate)
                self.add(f"{name}_c", width, 4 * width, 1, activation=None, initial_gamma=0.1)
                if unit == 0:
                    self.add(f"{name}_shortcut", inputs, 4 * width, 1, stride=stride, activation=None)
                inputs = 4 * width

    def blocks(self, x: tf.Tensor) -> list[tf.Tensor]:
        x, padding = pad_for_stride(self.convs["stem"](x), 3, 2, self.style)
        x = tf.nn.max_pool2d(x, 3, 2, padding)
        outputs = [x]
        stages = []
        for stage, depth in enumerate(self.depths, start=2):
            for unit in range(depth):
                shortcut = self.convs[f"{stage}_0_shortcut"](x) if unit == 0 else x
                for part in "abc":
                    x = self.convs[f"{stage}_{unit}_{part}"](x)
                summed = x + shortcut
                x = tf.nn.relu(summed)
            outputs.append(x)
            stages.append(summed)
        return outputs + stages


class ResNet101(ResNet50):
    depths = (3, 4, 23, 3)
    formats: ClassVar = {**ResNet50.formats, "tf1": WeightsFormat("original", original_names)}
