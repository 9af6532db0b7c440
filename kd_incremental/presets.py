"""The settings that `--preset` stands for. docs/fidelity.md says where each value comes from."""

from dataclasses import dataclass
from typing import Any

COCO_CHECKPOINT = "checkpoints/deeplab_resnet_init.ckpt"


@dataclass(frozen=True)
class Preset:
    settings: dict[str, Any]
    lambdas: dict[str, float]
    """lambda_D of each loss."""


PRESETS = {
    "paper": Preset(
        {
            "backbone": "resnet101",
            "output_stride": 8,
            "aspp_rates": (6, 12, 18, 24),
            "pretrained": COCO_CHECKPOINT,
            "crop_size": 321,
            "batch_size": 4,
            "steps_per_class": 1000,
            "base_lr": 1e-4,
            "incremental_lr": 5e-5,
            "temperature": 2.0,
            "distill_pixels": "old",
            "checkpoint_every": 500,
        },
        {"cls": 1.0, "cls_t": 4.0, "enc": 50.0, "dec": 1.0, "spkd": 100.0, "spkd_avg": 100.0, "mib": 10.0},
    ),
    "small": Preset(
        {
            "backbone": "mobilenet_v2",
            "output_stride": 16,
            "aspp_rates": (1, 2, 4, 6),
            "pretrained": "imagenet",
            "crop_size": 161,
            "batch_size": 4,
            "steps_per_class": 50,
            "base_lr": 5e-4,
            "incremental_lr": 1e-4,
            "temperature": 2.0,
            "distill_pixels": "all",
            "checkpoint_every": 200,
        },
        {"cls": 1.0, "cls_t": 4.0, "enc": 10.0, "dec": 1.0, "spkd": 100.0, "spkd_avg": 100.0, "mib": 10.0},
    ),
    "tiny": Preset(
        {
            "backbone": "tiny",
            "output_stride": 4,
            "aspp_rates": (1, 2, 4, 6),
            "pretrained": "none",
            "crop_size": 65,
            "batch_size": 8,
            "steps_per_class": 300,
            "base_lr": 1e-2,
            "incremental_lr": 5e-3,
            "temperature": 2.0,
            "distill_pixels": "all",
            "checkpoint_every": 500,
        },
        {"cls": 1.0, "cls_t": 4.0, "enc": 1.0, "dec": 0.1, "spkd": 10.0, "spkd_avg": 10.0, "mib": 10.0},
    ),
}

PRESET_OF_BACKBONE = {"resnet101": "paper", "resnet50": "paper", "mobilenet_v2": "small", "tiny": "tiny"}
