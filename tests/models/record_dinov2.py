"""Records `tests/fixtures/dinov2.npz` from the reference model. It needs torch and transformers, and no TensorFlow.

    python tests/models/record_dinov2.py

The small network's weights and all the images are drawn again by the tests, so only the features are stored.
"""

import re
import zlib
from pathlib import Path

import numpy as np

FILE = Path(__file__).parents[1] / "fixtures/dinov2.npz"
SIZES = {"small": ((70, 70), (98, 98), (42, 126), (14, 14), (28, 14)), "real": ((224, 224), (336, 448), (14, 28))}
SIZES["base"] = ((112, 168),)
WIDTH, DEPTH, GRID = 128, 4, 5


def drawn(name, shape):
    """The tensor of that name in the small network's file, in PyTorch's layout."""
    values = np.random.default_rng(zlib.crc32(name.encode())).standard_normal(shape).astype(np.float32)
    return 0.1 * values + (len(shape) == 1 and not name.endswith("bias"))


def image(size):
    rows, columns = np.mgrid[: size[0], : size[1]]
    waves = np.stack([np.sin(rows / 9), np.cos(columns / 23), np.sin((rows + columns) / 40)], -1)
    return (127 + 90 * waves + np.random.default_rng(size).uniform(-30, 30, waves.shape)).astype(np.float32)


def thinned(features):
    """At most 5 rows and columns of [rows, columns, channels]."""
    return features[:: -(-features.shape[0] // 5), :: -(-features.shape[1] // 5), ::4]


def _name_in_file(name):
    """Newer versions of transformers rename the attention's tensors as they load them."""
    name = re.sub(r"([qkv])_proj", lambda m: "attention." + {"q": "query", "k": "key", "v": "value"}[m[1]], name)
    return name.replace("o_proj", "output.dense")


def record():
    import torch
    import transformers

    config = {"hidden_size": WIDTH, "num_hidden_layers": DEPTH, "num_attention_heads": 2, "image_size": 14 * GRID}
    small = transformers.Dinov2Model(transformers.Dinov2Config(**config, patch_size=14))
    small.load_state_dict({k: torch.tensor(drawn(_name_in_file(k), v.shape)) for k, v in small.state_dict().items()})
    real, base = (transformers.Dinov2Model.from_pretrained(f"facebook/dinov2-{size}") for size in ("small", "base"))
    arrays = {}
    for name, model in (("small", small), ("real", real), ("base", base)):
        for size in SIZES[name]:
            pixels = (image(size) / 255 - (0.485, 0.456, 0.406)) / (0.229, 0.224, 0.225)
            with torch.inference_mode():
                pixels = torch.tensor(pixels.transpose(2, 0, 1)[None], dtype=torch.float32)
                states = model.eval()(pixels, output_hidden_states=True).hidden_states
                taps = [model.layernorm(x[0, 1:]) for x in states[len(states) // 4 :: len(states) // 4]]
                tokens = torch.cat([x / x.norm(dim=-1, keepdim=True) for x in taps], -1)
            arrays[f"{name} {size}"] = thinned(tokens.reshape(size[0] // 14, size[1] // 14, -1).numpy())
    np.savez_compressed(FILE, **arrays)


if __name__ == "__main__":
    record()
