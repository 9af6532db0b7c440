"""Records PyTorch's features of the ResNet-50 in facebook/detr-resnet-50, so that the tests need no PyTorch.

    pip install torch torchvision timm transformers && python -m tests.models.record_detr

The model is that of `transformers`, built and loaded by its own code.
"""

from pathlib import Path

import numpy as np

from tests.models.record_torchvision import CHANNELS, SIZES, seeded_image

RECORDING = Path(__file__).parents[1] / "fixtures/detr.npz"
REVISION = "1d5f47bd3bdd2c4bbfa585418ffe6da5028b4c0b"


def record():
    import torch
    import transformers

    detector = transformers.DetrModel.from_pretrained("facebook/detr-resnet-50", revision=REVISION).eval()
    mean, deviation = torch.tensor([0.485, 0.456, 0.406]), torch.tensor([0.229, 0.224, 0.225])
    arrays = {}
    for size in SIZES:
        image = ((torch.tensor(seeded_image(size)) / 255 - mean) / deviation).permute(0, 3, 1, 2)
        with torch.no_grad():
            stages = detector.backbone(image, torch.ones(1, *size))
        for block, (features, _) in enumerate(stages, start=2):
            arrays[f"{size[0]}/block{block}"] = features.permute(0, 2, 3, 1).numpy()[..., CHANNELS]
    np.savez_compressed(RECORDING, **arrays)


if __name__ == "__main__":
    record()
