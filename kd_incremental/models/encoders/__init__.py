"""One file for each encoder, and the registry of them. Importing the registry does not import TensorFlow."""

import importlib
from typing import Any, NamedTuple

from kd_incremental.core.paper import COCO_CHECKPOINT, COCO_RESNET50
from kd_incremental.ridge.solve import Constants

DINOV2_SMALL = "hf://facebook/dinov2-small@ed25f3a31f01632728cabb09d1542f84ab7b0056"


class EncoderEntry(NamedTuple):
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
    presence_power: float = 0.0
    """What a new model on it predicts with: see `ModelSpec`."""

    def load_class(self) -> Any:
        module, name = self.network.split(".")
        return getattr(importlib.import_module(f"{__name__}.{module}"), name)


ENCODERS = {
    "resnet101": EncoderEntry(
        "resnet.ResNet101", "ResNet101", "original", 32, (28.0, 30.0), "paper", coco=COCO_CHECKPOINT
    ),
    "resnet50": EncoderEntry("resnet.ResNet50", "ResNet50", "original", 32, (17.0, 15.0), "paper", coco=COCO_RESNET50),
    "mobilenet_v2": EncoderEntry("mobilenet.MobileNetV2", "MobileNetV2", "torchvision", 32, (1.8, 10.0), "small"),
    "tiny": EncoderEntry("tiny.TinyNet", None, "torchvision", 4, (1.0, 2.0), "tiny"),
    "dinov2_small": EncoderEntry(
        "dinov2.DinoV2Small",
        None,
        "torchvision",
        14,
        (7.0, 5.0),
        "dino",
        ("linear",),
        DINOV2_SMALL,
        ridge=Constants(penalty=0.003, frequency_power=0.1, score_power=0.5, background_factor=1.15, true_logit=7.5),
        presence_power=2.0,
    ),
}
