"""Safetensors files with torchvision's tensor names."""

import re
from pathlib import Path

import ml_dtypes  # noqa: F401  (registers bfloat16 with NumPy, since such files may hold it)
import numpy as np
import safetensors.numpy

from kd_incremental.core.errors import InputError
from kd_incremental.models.weights.pretrained import Pretrained

# The prefix of the ResNet's tensors in a DETR detector.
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
        name = _DETR_BACKBONE.sub("", full_name).removeprefix("module.")  # PyTorch's DataParallel adds that prefix.
        if name.startswith(("fc.", "classifier.")) or name.endswith("num_batches_tracked"):
            continue
        if value.ndim == 4:
            value = _in_tensorflow_layout(value)
        tensors[name] = value.astype(np.float32)
    return Pretrained.of(path, "torchvision", backbone, tensors)


def _in_tensorflow_layout(kernel: np.ndarray) -> np.ndarray:
    """Turns PyTorch's [outputs, inputs, rows, columns] into [rows, columns, inputs, outputs].

    A depthwise kernel, [channels, 1, rows, columns], becomes [rows, columns, channels, 1].
    """
    is_depthwise = kernel.shape[1] == 1
    return kernel.transpose((2, 3, 0, 1) if is_depthwise else (2, 3, 1, 0))
