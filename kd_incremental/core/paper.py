"""The paper's values that no flag changes (Section 5.2)."""

from typing import Any

FINAL_LR = 1e-6
WEIGHT_DECAY = 1e-4
COCO_CHECKPOINT = "checkpoints/deeplab_resnet_init.ckpt"
TORCHVISION_RESNET101 = "checkpoints/resnet101.safetensors"  # Where later work starts.
NETWORK: dict[str, Any] = {"backbone": "resnet101", "output_stride": 8, "aspp_rates": (6, 12, 18, 24)}
