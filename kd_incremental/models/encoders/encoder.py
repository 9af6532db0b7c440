"""The base class of the encoders, and the description of the weights files that they read."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import keras
import tensorflow as tf

from kd_incremental.core.model_spec import BLOCKS, STAGES
from kd_incremental.models.conv_norm import ConvNorm
from kd_incremental.models.encoders import ENCODERS
from kd_incremental.models.styles import STYLES, Style


class WeightsFormat(NamedTuple):
    """How one library's files describe an encoder."""

    style: str
    """The normalisation and padding that those weights were trained with: a key of `STYLES`."""
    names: Callable[[str], list[str]]
    """Given a key of `Encoder.convs`, returns the file's names of that kernel, gamma, beta, mean and variance."""
    unused: tuple[str, ...] = ()
    """Tensors that served only in pretraining."""


class Downsampling(NamedTuple):
    """How a dilated network carries out one stride of the network that it is derived from."""

    stride: int
    """The stride to use: the nominal one, or 1 once the output stride is reached."""
    rate: int
    """The dilation rate of the convolution that nominally strides."""
    rate_after: int
    """The dilation rate of the convolutions after it."""


def build_encoder(backbone: str, style: str, output_stride: int) -> "Encoder":
    """Builds an encoder. Its kernels are zero until they are loaded or randomized.

    Args:
        backbone: A key of `ENCODERS`.
        style: A key of `STYLES`.
        output_stride: The pixels between two patches of its output. It is capped at the largest that the encoder has.

    Returns:
        The encoder.
    """
    entry = ENCODERS[backbone]
    encoder_class = entry.load_class()
    return encoder_class(STYLES[style], min(output_stride, entry.stride))


def torchvision_names(conv: str, norm: str) -> list[str]:
    """Returns PyTorch's names of a kernel, gamma, beta, mean and variance, given the names of the two modules."""
    return [f"{conv}.weight", *(f"{norm}.{kind}" for kind in ("weight", "bias", "running_mean", "running_var"))]


def tensorflow_names(kernel: str, norm: str) -> list[str]:
    """Returns TensorFlow's names of a kernel, gamma, beta, mean and variance, given the kernel's and the norm's."""
    return [kernel, *(f"{norm}/{kind}" for kind in ("gamma", "beta", "moving_mean", "moving_variance"))]


class Encoder(keras.layers.Layer):
    """A backbone, from RGB images to the outputs of its five blocks.

    A subclass sets `channels`, builds its layers with `add` and `downsample`, and writes `blocks`.

    Args:
        style: The input normalisation and the geometry that its weights expect.
        output_stride: The pixels between two patches, which are the positions of its last feature map.
    """

    channels: int
    """The number of channels in the last block."""
    formats: ClassVar[dict[str, WeightsFormat]] = {}
    """The weights files that it reads, by their reader in `models/weights/`: keras, torchvision or tf1."""
    decoder_gain = 1.0
    """Scales the random start of the decoder on top."""

    def __init__(self, style: Style, output_stride: int) -> None:
        super().__init__(name="encoder", autocast=False)
        self.style = style
        self.convs: dict[str, ConvNorm] = {}
        """The convolutions, in the order of the main path. Stored models depend on the keys, so keep them."""
        self.stride = output_stride
        """The pixels between two patches."""
        # The total stride and the dilation rate that the layers built so far have reached.
        self._stride = 1
        self._rate = 1
        self.built = True

    def add(self, name: str, inputs: int, outputs: int, size: int, **options: Any) -> None:
        """Appends a `ConvNorm` in the encoder's style to `convs`. The arguments are those of `ConvNorm`."""
        self.convs[name] = ConvNorm(inputs, outputs, size, self.style, name=name, **options)

    def downsample(self, stride: int) -> Downsampling:
        """Takes the next nominal stride, or trades it for dilation once the output stride is reached.

        Call it for each stride in turn, while building the layers.

        Args:
            stride: The stride that the undilated network has at this point. It may be 1.

        Returns:
            The stride and the dilation rates to use.
        """
        rate = self._rate
        if self._stride >= self.stride:
            self._rate *= stride
            return Downsampling(stride=1, rate=rate, rate_after=self._rate)
        self._stride *= stride
        return Downsampling(stride=stride, rate=rate, rate_after=rate)

    def in_order(self) -> list[keras.layers.Layer]:
        """Returns its layers, from the input on. The paper's E_2LF freezes the first two."""
        return list(self.convs.values())

    def variables_by_name(self, format: WeightsFormat) -> dict[str, keras.Variable]:
        """Returns every variable, under the name that it has in a weights file of this format."""
        variables: dict[str, keras.Variable] = {}
        for key, conv in self.convs.items():
            variables.update(zip(format.names(key), conv.weights, strict=True))
        return variables

    def adapt_to_fixed_norms(self) -> None:
        """Prepares weights that were trained with batch statistics for training under fixed ones.

        By default it does nothing. An override must not change what the encoder computes.
        """

    def call(self, images: tf.Tensor, training: bool | None = None) -> dict[str, tf.Tensor]:
        """Normalises the images and runs the blocks.

        Args:
            images: RGB in 0..255, [batch, height, width, 3].
            training: It looks unused, but Keras passes it on to the convolutions.

        Returns:
            "block1" to "block5" and "stage1" to "stage4", each [batch, rows, columns, channels] at its own size.
        """
        outputs = self.blocks(self.normalised(images))
        blocks = dict(zip(BLOCKS, outputs[: len(BLOCKS)], strict=True))
        stages = dict(zip(STAGES, outputs[-len(STAGES) :], strict=True))
        return blocks | stages

    def normalised(self, images: tf.Tensor) -> tf.Tensor:
        """Returns RGB 0..255 images in the style's channel order and scale, and in the type that the layers use."""
        x = tf.cast(images, tf.float32)
        if self.style.bgr:
            x = tf.reverse(x, [-1])
        return tf.cast((x - self.style.mean) / self.style.std, self.compute_dtype)

    def blocks(self, x: tf.Tensor) -> list[tf.Tensor]:
        """Runs the layers.

        Args:
            x: Normalised images, [batch, height, width, 3].

        Returns:
            The outputs of the five blocks. The four stages, which PLOP distils, are the last four items of the list.
            So an encoder whose stages are not simply its last four blocks appends them.
        """
        raise NotImplementedError
