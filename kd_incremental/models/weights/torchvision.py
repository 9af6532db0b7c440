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
    return Pretrained(str(path), "torchvision", tensors, _mobilenet if backbone == "mobilenet_v2" else _resnet)


def _tensors(conv: str, norm: str) -> list[str]:
    return [f"{conv}.weight", *(f"{norm}.{kind}" for kind in ("weight", "bias", "running_mean", "running_var"))]


def _resnet(key: str) -> list[str]:
    if key == "stem":
        return _tensors("conv1", "bn1")
    stage, unit, part = key.split("_")
    block = f"layer{int(stage) - 1}.{unit}"
    if part == "shortcut":
        return _tensors(f"{block}.downsample.0", f"{block}.downsample.1")
    number = "abc".index(part) + 1
    return _tensors(f"{block}.conv{number}", f"{block}.bn{number}")


def _mobilenet(key: str) -> list[str]:
    if key in ("stem", "top"):
        block = "features.0" if key == "stem" else "features.18"
        return _tensors(f"{block}.0", f"{block}.1")
    unit, part = key.split("_")
    block = f"features.{int(unit) + 1}.conv"
    place = ("expand", "depthwise", "project").index(part) - (unit == "0")  # Unit 0 does not expand.
    if part == "project":
        return _tensors(f"{block}.{place}", f"{block}.{place + 1}")
    return _tensors(f"{block}.{place}.0", f"{block}.{place}.1")
