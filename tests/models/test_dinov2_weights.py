"""The real DINOv2, where the Hugging Face Hub answers or its cache has the weights."""

import os

import pytest

from kd_incremental.learning import networks
from kd_incremental.models.encoders import DINOV2_SMALL
from tests.helpers import start_python
from tests.models.test_dinov2 import largest_errors

CACHE = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
_FETCH = (
    "import huggingface_hub as h, sys; print(h.hf_hub_download(sys.argv[1], 'model.safetensors', revision=sys.argv[2]))"
)


def test_the_real_features_are_those_of_the_reference():
    # In a process of its own, since tests may not leave the machine; and into the user's own cache, to fetch once.
    process = start_python("-c", _FETCH, *DINOV2_SMALL.removeprefix("hf://").split("@"), env={"XDG_CACHE_HOME": CACHE})
    file, _ = process.communicate(timeout=600)
    if process.returncode:
        pytest.skip("the Hugging Face Hub is out of reach")
    assert max(largest_errors(networks.fresh(448, file.strip())[0].encoder, "real")) < 1e-5
