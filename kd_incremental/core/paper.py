"""The paper's values that no flag changes (Section 5.2), and where its pretrained weights and their stand-ins are."""

from typing import Any

FINAL_LR = 1e-6
WEIGHT_DECAY = 1e-4
COCO_CHECKPOINT = "checkpoints/deeplab_resnet_init.ckpt"
COCO_RESNET101 = "hf://facebook/detr-resnet-101"  # Stands in for that checkpoint, which cannot be fetched by name.
COCO_RESNET50 = "hf://facebook/detr-resnet-50@1d5f47bd3bdd2c4bbfa585418ffe6da5028b4c0b"
TORCHVISION_RESNET101 = "checkpoints/resnet101.safetensors"  # The ImageNet weights that later papers start from.
NETWORK: dict[str, Any] = {"backbone": "resnet101", "output_stride": 8, "aspp_rates": (6, 12, 18, 24)}
