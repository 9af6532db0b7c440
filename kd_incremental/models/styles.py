"""What differs between networks of one name from different libraries.

Their tensors have the same shapes, so weights would load into the wrong network without complaint.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Style:
    mean: tuple[float, float, float]
    """Subtracted from the 0..255 input, after any channel swap."""
    std: tuple[float, float, float] = (1.0, 1.0, 1.0)
    bgr: bool = False
    epsilon: float = 1e-3
    symmetric_padding: bool = False
    """Otherwise TensorFlow's SAME, which puts a stride's odd pixel at the bottom and right."""
    stride_on_3x3: bool = False

    @property
    def rgb_mean(self) -> tuple[float, ...]:
        return self.mean[::-1] if self.bgr else self.mean


# The authors' code subtracts this BGR mean from RGB images; "original" keeps that.
_CAFFE_MEAN = (104.00698793, 116.66876762, 122.67891434)

STYLES = {
    "original": Style(_CAFFE_MEAN),
    "original_bgr": Style(_CAFFE_MEAN, bgr=True),
    "keras_resnet": Style((103.939, 116.779, 123.68), bgr=True, epsilon=1.001e-5, symmetric_padding=True),
    "keras_mobilenet": Style((127.5, 127.5, 127.5), (127.5, 127.5, 127.5)),
    "torchvision": Style(
        (123.675, 116.28, 103.53), (58.395, 57.12, 57.375), epsilon=1e-5, symmetric_padding=True, stride_on_3x3=True
    ),
}
