"""The paper's values that no flag changes (Section 5.2)."""

FINAL_LR = 1e-6
WEIGHT_DECAY = 1e-4
COCO_CHECKPOINT = "checkpoints/deeplab_resnet_init.ckpt"
TORCHVISION_RESNET101 = "checkpoints/resnet101.safetensors"  # Where later work starts.
