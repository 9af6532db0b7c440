"""One file for each encoder, and the registry of them. Importing the registry does not import TensorFlow."""

import importlib
from typing import Any, NamedTuple

from kd_incremental.core.paper import COCO_CHECKPOINT, COCO_RESNET50
from kd_incremental.ridge.statistics import Constants

DINOV2_SMALL = "hf://facebook/dinov2-small@ed25f3a31f01632728cabb09d1542f84ab7b0056"
DINOV2_BASE = "hf://facebook/dinov2-base@f9e44c814b77203eaa57a6bdbbd535f21ede1415"


class EncoderEntry(NamedTuple):
    """What is known of an encoder without building it."""

    network: str
    """MODULE.CLASS in this folder: an `Encoder`, which also lists the weights formats that it reads."""
    imagenet: str | None
    """The model of `keras.applications` that `--pretrained=imagenet` fetches, if there is one."""
    style: str
    """Its input normalisation under DeepLab-v2, as a key of `styles.STYLES`. A weights file brings its own."""
    stride: int
    """The largest output stride that it reaches. A preset may ask for a smaller one."""
    cost: tuple[float, float]
    """On two CPU cores: the seconds to fine-tune on a million pixels, and to build, trace and store a step's models."""
    preset: str
    """The default preset when `--base` has this encoder."""
    decoders: tuple[str, ...] = ("v2", "v3")
    """Those that fit on it. The first is the default."""
    hub: str | None = None
    """Its default weights, where they are not ImageNet's."""
    coco: str | None = None
    """Its weights from training on MSCOCO, if there are any."""
    ridge: Constants = Constants()
    """What ridge solves with on its features."""
    ridge_with_pixel_stage: Constants = Constants()
    ridge_for_thin_things: Constants = Constants()
    """With a pixel stage, where the first round shows a thin or small class."""
    presence_power: float = 0.0
    """What a new model on it predicts with: see `ModelSpec`."""

    def load_class(self) -> Any:
        module, name = self.network.split(".")
        return getattr(importlib.import_module(f"{__name__}.{module}"), name)


_DINOV2_RIDGE = Constants(penalty=0.003, frequency_power=0.1, score_power=0.5, background_factor=1.15, true_logit=7.5)
_WITH_PIXEL_STAGE = _DINOV2_RIDGE._replace(background_factor=1.0, pixel_penalty=1e-3, prior=3e4, pixel_prior=1e3)
_DINOV2_SMALL = EncoderEntry(
    network="dinov2.DinoV2Small",
    imagenet=None,
    style="torchvision",
    stride=14,
    cost=(7.0, 5.0),
    preset="dino",
    decoders=("linear",),
    hub=DINOV2_SMALL,
    ridge=_DINOV2_RIDGE,
    ridge_with_pixel_stage=_WITH_PIXEL_STAGE,
    ridge_for_thin_things=_WITH_PIXEL_STAGE._replace(prior=1e5, pixel_prior=100.0, sparsity_power=0.1),
    presence_power=2.0,
)

ENCODERS = {
    "resnet101": EncoderEntry(
        "resnet.ResNet101", "ResNet101", "original", stride=32, cost=(28.0, 30.0), preset="paper", coco=COCO_CHECKPOINT
    ),
    "resnet50": EncoderEntry(
        "resnet.ResNet50", "ResNet50", "original", stride=32, cost=(17.0, 15.0), preset="paper", coco=COCO_RESNET50
    ),
    "mobilenet_v2": EncoderEntry(
        "mobilenet.MobileNetV2", "MobileNetV2", "torchvision", stride=32, cost=(1.8, 10.0), preset="small"
    ),
    "tiny": EncoderEntry("tiny.TinyNet", None, "torchvision", stride=4, cost=(1.0, 2.0), preset="tiny"),
    "dinov2_small": _DINOV2_SMALL,
    "dinov2_base": _DINOV2_SMALL._replace(
        network="dinov2.DinoV2Base", cost=(24.0, 15.0), preset="dino_base", hub=DINOV2_BASE
    ),
}
