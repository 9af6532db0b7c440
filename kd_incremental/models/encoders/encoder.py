"""What the encoders share."""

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
    """For a convolution of ours, the file's names of its kernel, gamma, beta, mean and variance."""
    unused: tuple[str, ...] = ()
    """Tensors that served only in pretraining."""


def build_encoder(backbone: str, style: str, output_stride: int) -> "Encoder":
    entry = ENCODERS[backbone]
    return entry.load_class()(STYLES[style], min(output_stride, entry.stride))


def torchvision_names(conv: str, norm: str) -> list[str]:
    return [f"{conv}.weight", *(f"{norm}.{kind}" for kind in ("weight", "bias", "running_mean", "running_var"))]


def tensorflow_names(kernel: str, norm: str) -> list[str]:
    return [kernel, *(f"{norm}/{kind}" for kind in ("gamma", "beta", "moving_mean", "moving_variance"))]


class Encoder(keras.layers.Layer):
    """RGB 0..255 [batch, height, width, 3] in; the outputs of the five blocks out."""

    channels: int
    formats: ClassVar[dict[str, WeightsFormat]] = {}
    """The weights files that it reads, by their reader in `models/weights/`: keras, torchvision or tf1."""
    decoder_gain = 1.0
    """Scales the random start of the decoder on top."""

    def __init__(self, style: Style, output_stride: int) -> None:
        super().__init__(name="encoder", autocast=False)
        self.style = style
        self.convs: dict[str, ConvNorm] = {}
        """In the order of the main path. The names are those of stored models: keep them."""
        self.stride = output_stride
        """The pixels between two patches."""
        self._stride = 1
        self._rate = 1
        self.built = True

    def add(self, name: str, inputs: int, outputs: int, size: int, **options: Any) -> None:
        self.convs[name] = ConvNorm(inputs, outputs, size, self.style, name=name, **options)

    def downsample(self, stride: int) -> tuple[int, int, int]:
        """Takes the next nominal stride, or trades it for dilation once the output stride is reached.

        Returns the stride to use, and the dilation rates up to and after the strided convolution.
        """
        before = self._rate
        if self._stride >= self.stride:
            self._rate *= stride
            return 1, before, self._rate
        self._stride *= stride
        return stride, before, before

    def in_order(self) -> list[keras.layers.Layer]:
        """Its layers, from the input on. The paper's E_2LF freezes the first two."""
        return list(self.convs.values())

    def variables_by_name(self, format: WeightsFormat) -> dict[str, keras.Variable]:
        """Every variable, under the name that it has in a weights file."""
        each = (zip(format.names(key), conv.weights, strict=True) for key, conv in self.convs.items())
        return {name: variable for pairs in each for name, variable in pairs}

    def adapt_to_fixed_norms(self) -> None:
        """Called before statistics from batches are held fixed. It must not change what the encoder computes."""

    def call(self, images: tf.Tensor, training: bool | None = None) -> dict[str, tf.Tensor]:
        """`training` looks unused, but Keras passes it on to the convolutions."""
        outputs = self.blocks(self.normalised(images))
        return dict(zip((*BLOCKS, *STAGES), (*outputs[:5], *outputs[-4:]), strict=True))

    def normalised(self, images: tf.Tensor) -> tf.Tensor:
        x = tf.cast(images, tf.float32)
        if self.style.bgr:
            x = tf.reverse(x, [-1])
        return tf.cast((x - self.style.mean) / self.style.std, self.compute_dtype)

    def blocks(self, x: tf.Tensor) -> list[tf.Tensor]:
        """The five blocks; then the four stages, if they are not simply the last four blocks."""
        raise NotImplementedError
