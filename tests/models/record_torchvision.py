"""Records torchvision's features on seeded weights, so that the tests need no PyTorch.

    pip install torch torchvision && python tests/models/record_torchvision.py

The stored recording was made with torchvision 0.29.1.
"""

import json
import zlib
from pathlib import Path

import numpy as np

RECORDING = Path(__file__).parents[1] / "fixtures/torchvision.npz"
SIZES = ((64, 96), (65, 97))
CHANNELS = slice(None, None, 16)


def seeded_image(size):
    return np.random.RandomState(0).randint(0, 256, (1, *size, 3)).astype(np.float32)


def seeded_tensor(name, shape):
    """Values that keep a deep network's activations in range, by a tensor's PyTorch or Keras name."""
    rng = np.random.RandomState(zlib.crc32(name.encode()))
    if len(shape) == 4:
        fan_in = np.prod(shape[1:] if name.endswith("weight") else shape[: 2 if shape[3] == 1 else 3])
        return (rng.standard_normal(shape) / np.sqrt(fan_in)).astype(np.float32)
    positive = name.endswith(("weight", "gamma", "var", "variance"))
    return (rng.uniform(0.7, 1.3, shape) if positive else rng.normal(0, 0.1, shape)).astype(np.float32)


def record():
    import torch
    import torchvision

    arrays = {}
    for name in ("resnet50", "resnet101", "mobilenet_v2"):
        model = torchvision.models.get_model(name).eval()
        shapes = {key: list(value.shape) for key, value in model.state_dict().items() if value.ndim}
        model.load_state_dict({key: torch.tensor(seeded_tensor(key, shape)) for key, shape in shapes.items()}, False)
        encoder = model.features if name == "mobilenet_v2" else torch.nn.Sequential(*list(model.children())[:-2])
        arrays[f"{name}/shapes"] = np.frombuffer(json.dumps(shapes).encode(), np.uint8)
        for size in SIZES:
            image = torch.tensor(seeded_image(size)).permute(0, 3, 1, 2) / 255
            image = torchvision.transforms.functional.normalize(image, (0.485, 0.456, 0.406), (0.229, 0.224, 0.225))
            arrays[f"{name}/{size[0]}"] = encoder(image).detach().permute(0, 2, 3, 1).numpy()[..., CHANNELS]
    np.savez_compressed(RECORDING, **arrays)


if __name__ == "__main__":
    record()
