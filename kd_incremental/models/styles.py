"""What differs between networks of one name from different libraries.

Their tensors have the same shapes, so weights would load into the wrong network without complaint.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Style:
    """The input normalisation, batch-norm epsilon and geometry that a set of weights was trained with.

    Attributes:
        mean: Subtracted from the 0..255 input, after any channel swap.
        std: Divides the input after that.
        bgr: Whether the network takes its channels in the order blue, green, red.
        epsilon: What a batch norm adds to the variance.
        symmetric_padding: Whether a strided operation pads all four sides alike. Otherwise it pads by TensorFlow's
            SAME, which puts an odd pixel at the bottom and the right.
        stride_on_3x3: Whether a ResNet's unit strides in its 3x3 convolution ("v1.5"), and not in its first 1x1.
    """

    mean: tuple[float, float, float]
    std: tuple[float, float, float] = (1.0, 1.0, 1.0)
    bgr: bool = False
    epsilon: float = 1e-3
    symmetric_padding: bool = False
    stride_on_3x3: bool = False

    @property
    def rgb_mean(self) -> tuple[float, ...]:
        """The RGB colour that the normalisation turns into zeros. Images are padded with it."""
        return self.mean[::-1] if self.bgr else self.mean


# The authors' code subtracts this BGR mean from RGB images; "original" keeps that.
_CAFFE_MEAN = (104.00698793, 116.66876762, 122.67891434)

STYLES = {
    "original": Style(mean=_CAFFE_MEAN),
    "original_bgr": Style(mean=_CAFFE_MEAN, bgr=True),
    "keras_resnet": Style(mean=(103.939, 116.779, 123.68), bgr=True, epsilon=1.001e-5, symmetric_padding=True),
    "keras_mobilenet": Style(mean=(127.5, 127.5, 127.5), std=(127.5, 127.5, 127.5)),
    "torchvision": Style(
        mean=(123.675, 116.28, 103.53),
        std=(58.395, 57.12, 57.375),
        epsilon=1e-5,
        symmetric_padding=True,
        stride_on_3x3=True,
    ),
}
