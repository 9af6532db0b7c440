"""Safetensors files with torchvision's tensor names."""

from pathlib import Path

import ml_dtypes  # noqa: F401  (teaches NumPy bfloat16, which such files may hold)
import numpy as np
import safetensors.numpy

from kd_incremental.core.errors import InputError
from kd_incremental.models.weights.pretrained import Pretrained


def read(path: Path, backbone: str) -> Pretrained:
    try:
        stored = safetensors.numpy.load_file(path)
    except (safetensors.SafetensorError, TypeError) as error:
        raise InputError(f"{path} is a damaged safetensors file ({error}). Get it again.") from error
    tensors = {}
    for full_name, value in stored.items():
        name = full_name.removeprefix("module.")
        if name.startswith(("fc.", "classifier.")) or name.endswith("num_batches_tracked"):
            continue
        if value.ndim == 4:  # [out, in, rows, columns]; a depthwise kernel has in = 1.
            value = value.transpose((2, 3, 0, 1) if value.shape[1] == 1 else (2, 3, 1, 0))
        tensors[name] = value.astype(np.float32)
    return Pretrained.of(path, "torchvision", backbone, tensors)
