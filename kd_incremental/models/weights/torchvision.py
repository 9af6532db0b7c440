"""Safetensors files with torchvision's tensor names."""

import re
from pathlib import Path

import ml_dtypes  # noqa: F401  (teaches NumPy bfloat16, which such files may hold)
import numpy as np
import safetensors.numpy

from kd_incremental.core.errors import InputError
from kd_incremental.models.weights.pretrained import Pretrained

_DETR_BACKBONE = re.compile(r"^model\.backbone\.(conv_encoder\.)?model\.")


def read(path: Path, backbone: str) -> Pretrained:
    """Returns the encoder in a file. Of a DETR detector (Carion et al., 2020), that is its ResNet."""
    try:
        stored = safetensors.numpy.load_file(path)
    except (safetensors.SafetensorError, TypeError) as error:
        raise InputError(f"{path} is a damaged safetensors file ({error}). Get it again.") from error
    if any(_DETR_BACKBONE.match(name) for name in stored):
        stored = {name: value for name, value in stored.items() if _DETR_BACKBONE.match(name)}
    tensors = {}
    for full_name, value in stored.items():
        name = _DETR_BACKBONE.sub("", full_name).removeprefix("module.")
        if name.startswith(("fc.", "classifier.")) or name.endswith("num_batches_tracked"):
            continue
        if value.ndim == 4:  # [out, in, rows, columns]; a depthwise kernel has in = 1.
            value = value.transpose((2, 3, 0, 1) if value.shape[1] == 1 else (2, 3, 1, 0))
        tensors[name] = value.astype(np.float32)
    return Pretrained.of(path, "torchvision", backbone, tensors)
