"""ResNet-50 and ResNet-101 (He et al., 2016), dilated. ResNet-101 is the paper's encoder."""

from typing import ClassVar

import tensorflow as tf

from kd_incremental.models.conv_norm import pad_for_stride
from kd_incremental.models.encoders.encoder import Encoder, WeightsFormat, tensorflow_names, torchvision_names
from kd_incremental.models.styles import Style

# A bottleneck unit puts out this many times the channels of its 3x3 convolution.
_EXPANSION = 4


def _keras_names(key: str) -> list[str]:
    """Returns the names that `keras.applications` gives to the five tensors of the convolution `key`."""
    if key == "stem":
        layer = "conv1"
    else:
        stage, unit, part = key.split("_")
        number = ("shortcut", "a", "b", "c").index(part)
        layer = f"conv{stage}_block{int(unit) + 1}_{number}"
    return tensorflow_names(f"{layer}_conv/kernel", f"{layer}_bn")


def _torchvision_names(key: str) -> list[str]:
    """Returns the names that torchvision gives to the five tensors of the convolution `key`."""
    if key == "stem":
        return torchvision_names("conv1", "bn1")
    stage, unit, part = key.split("_")
    block = f"layer{int(stage) - 1}.{unit}"
    if part == "shortcut":
        return torchvision_names(f"{block}.downsample.0", f"{block}.downsample.1")
    number = "abc".index(part) + 1
    return torchvision_names(f"{block}.conv{number}", f"{block}.bn{number}")


def original_names(key: str) -> list[str]:
    """Returns the names that the authors' ResNet-101 checkpoints give to the five tensors of the convolution `key`."""
    if key == "stem":
        return tensorflow_names("conv1/weights", "bn_conv1")
    stage, unit, part = key.split("_")
    # The units of stages 2 and 5 are a, b, c. Those of the longer stages 3 and 4 are a, b1, b2, ...
    is_numbered = stage in ("3", "4") and unit != "0"
    unit_name = f"b{unit}" if is_numbered else "abc"[int(unit)]
    branch = "1" if part == "shortcut" else f"2{part}"
    layer = f"{stage}{unit_name}_branch{branch}"
    return tensorflow_names(f"res{layer}/weights", f"bn{layer}")


class ResNet50(Encoder):
    """A stem and four stages of bottleneck units. Past the output stride, dilation replaces striding.

    The convolutions are named `stem` and `STAGE_UNIT_PART`, such as `4_0_b`. Stages count from 2 to 5, as in He et
    al., and units from 0. A unit's parts are `a` (1x1), `b` (3x3) and `c` (1x1). A stage's first also has a `shortcut`.

    Args:
        style: The input normalisation, the padding, and which part of a unit strides.
        output_stride: The pixels between two patches of the output. The paper's is 8.
    """

    channels = 2048
    depths = (3, 4, 6, 3)
    """The number of units in each stage."""
    formats: ClassVar = {
        "keras": WeightsFormat("keras_resnet", _keras_names),
        "torchvision": WeightsFormat("torchvision", _torchvision_names),
    }

    def __init__(self, style: Style, output_stride: int) -> None:
        super().__init__(style, output_stride)
        # Without batch statistics, nothing keeps a random start from blowing up. Small gammas on the stem and at the
        # end of each unit do that. The stem's gamma and the style's `std` together divide the input by 64.
        self.add("stem", 3, 64, 7, stride=2, initial_gamma=style.std[0] / 64)
        self.downsample(4)  # The stem and its pooling.
        inputs = 64
        for stage, depth in enumerate(self.depths, start=2):
            width = 64 * 2 ** (stage - 2)
            for unit in range(depth):
                self._add_unit(stage, unit, inputs, width)
                inputs = _EXPANSION * width

    def _add_unit(self, stage: int, unit: int, inputs: int, width: int) -> None:
        """Adds the convolutions of one bottleneck unit, whose 3x3 convolution has `width` channels."""
        is_first = unit == 0
        nominal_stride = 2 if is_first and stage > 2 else 1
        downsampling = self.downsample(nominal_stride)
        if self.style.stride_on_3x3:
            stride_of_a = 1
            stride_of_b = downsampling.stride
            rate_of_b = downsampling.rate
        else:
            stride_of_a = downsampling.stride
            stride_of_b = 1
            rate_of_b = downsampling.rate_after
        name = f"{stage}_{unit}"
        outputs = _EXPANSION * width
        self.add(f"{name}_a", inputs, width, 1, stride=stride_of_a)
        self.add(f"{name}_b", width, width, 3, stride=stride_of_b, rate=rate_of_b)
        self.add(f"{name}_c", width, outputs, 1, activation=None, initial_gamma=0.1)
        if is_first:
            self.add(f"{name}_shortcut", inputs, outputs, 1, stride=downsampling.stride, activation=None)

    def blocks(self, x: tf.Tensor) -> list[tf.Tensor]:
        """Runs the stem and the four stages.

        Args:
            x: Normalised images, [batch, height, width, 3].

        Returns:
            Nine maps [batch, rows, columns, channels]. The five blocks are the outputs of the pooled stem and of each
            stage, with 64, 256, 512, 1024 and 2048 channels. Then come the four stages before their last ReLU.
        """
        x = self.convs["stem"](x)
        x, padding = pad_for_stride(x, size=3, stride=2, style=self.style)
        x = tf.nn.max_pool2d(x, ksize=3, strides=2, padding=padding)
        blocks = [x]
        before_relu = []
        for stage, depth in enumerate(self.depths, start=2):
            for unit in range(depth):
                shortcut = self.convs[f"{stage}_0_shortcut"](x) if unit == 0 else x
                for part in "abc":
                    x = self.convs[f"{stage}_{unit}_{part}"](x)
                summed = x + shortcut
                x = tf.nn.relu(summed)
            blocks.append(x)
            before_relu.append(summed)
        return blocks + before_relu


class ResNet101(ResNet50):
    """The paper's encoder: `ResNet50` with 23 units in stage 4. It also reads the authors' checkpoints."""

    depths = (3, 4, 23, 3)
    formats: ClassVar = {**ResNet50.formats, "tf1": WeightsFormat("original", original_names)}
