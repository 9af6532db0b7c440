"""The real pretrained encoders against PyTorch's features, where the Hugging Face Hub answers or its cache has them."""

import os

import numpy as np
import pytest

from kd_incremental.core.paper import COCO_RESNET50
from kd_incremental.models.encoders import DINOV2_BASE, DINOV2_SMALL
from kd_incremental.models.encoders.encoder import build_encoder
from kd_incremental.models.weights import read_pretrained
from tests.helpers import relative_error, start_python
from tests.models import record_detr
from tests.models.record_torchvision import CHANNELS, SIZES, seeded_image
from tests.models.test_dinov2 import largest_errors

pytestmark = pytest.mark.slow

CACHE = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
OUT_OF_REACH = 3
_FETCH = f"""
import sys, huggingface_hub
try:
    print(huggingface_hub.hf_hub_download(sys.argv[1], "model.safetensors", revision=sys.argv[2]))
except huggingface_hub.errors.LocalEntryNotFoundError:
    sys.exit({OUT_OF_REACH})
"""


def real_encoder(name, backbone):
    """Skips only if there is no connection. A wrong name or revision fails."""
    # In a process of its own, since tests may not leave the machine; and into the user's own cache, to fetch once.
    process = start_python("-c", _FETCH, *name.removeprefix("hf://").split("@"), env={"XDG_CACHE_HOME": CACHE})
    file, errors = process.communicate(timeout=600)
    if process.returncode == OUT_OF_REACH:
        pytest.skip("the Hugging Face Hub is out of reach")
    assert process.returncode == 0, errors
    weights = read_pretrained(file.strip(), backbone)
    encoder = build_encoder(backbone, weights.style, 32)
    weights.load_into(encoder)
    return encoder


def test_dinov2_has_the_features_of_pytorch():
    assert max(largest_errors(real_encoder(DINOV2_SMALL, "dinov2_small"), "real")) < 1e-5


def test_the_larger_dinov2_has_them_too():
    assert max(largest_errors(real_encoder(DINOV2_BASE, "dinov2_base"), "base")) < 1e-5


def test_the_resnet_of_detr_has_the_features_of_pytorch():
    assert COCO_RESNET50.endswith(record_detr.REVISION)
    encoder, recorded = real_encoder(COCO_RESNET50, "resnet50"), np.load(record_detr.RECORDING)
    for size in SIZES:
        ours = encoder(seeded_image(size))
        for block in ("block2", "block3", "block4", "block5"):
            assert relative_error(ours[block][..., CHANNELS], recorded[f"{size[0]}/{block}"]) < 1e-5
