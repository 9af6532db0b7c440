"""The original's TensorFlow 1 checkpoints, V1 (one file) and V2 (index and shards)."""

import re
from pathlib import Path

import numpy as np
import tensorflow as tf

from kd_incremental.core.errors import InputError, listing
from kd_incremental.models.deeplab import DeepLab
from kd_incremental.models.weights.pretrained import Pretrained, tensor_fault

_NORM = ("gamma", "beta", "moving_mean", "moving_variance")
_ENCODER_TENSOR = re.compile(rf"(conv1|bn_conv1|(res|bn)\d\w+)/(weights|{'|'.join(_NORM)})")


def v2_prefix(path: Path) -> Path | None:
    """The prefix of a V2 checkpoint, given as the prefix itself or as any of its files."""
    prefix = re.sub(r"\.(index|meta|data-\d+-of-\d+)$", "", str(path))
    return Path(prefix) if Path(f"{prefix}.index").is_file() else None


def read_tensors(path: Path) -> dict[str, np.ndarray]:
    path = v2_prefix(path) or path
    try:
        reader = tf.train.load_checkpoint(str(path))
        return {
            name.replace("/BatchNorm/", "/"): reader.get_tensor(name) for name in reader.get_variable_to_shape_map()
        }
    except (tf.errors.OpError, IndexError, RuntimeError, ValueError) as error:
        raise InputError(
            f"{path} is not a readable TensorFlow checkpoint, nor a Keras or safetensors file "
            f"({str(error).splitlines()[0][:200]}). Was the download complete?"
        ) from error


def read_encoder(path: Path, backbone: str) -> Pretrained:
    tensors = read_tensors(path)
    if backbone != "resnet101":
        raise InputError(f"{path} is a TensorFlow checkpoint, which is read for resnet101 only, not {backbone}.")
    return _encoder(tensors, str(path))


def load_deeplab(model: DeepLab, tensors: dict[str, np.ndarray], origin: str) -> None:
    """Fills a whole model, decoder included."""
    names = [[f"fc1_voc12_c{branch}/{kind}" for branch in range(4)] for kind in ("weights", "biases")]
    faults = [
        fault
        for group, variable in zip(names, model.aspp.weights, strict=True)
        for name in group
        if (fault := tensor_fault(tensors, name, tuple(variable.shape[1:])))
    ]
    if faults:
        raise InputError(f"{origin} does not hold DeepLab-v2's decoder:{listing(faults)}")
    _encoder(tensors, origin).load_into(model.encoder)
    model.aspp.set_weights([np.stack([tensors[name] for name in group]) for group in names])


def _encoder(tensors: dict[str, np.ndarray], origin: str) -> Pretrained:
    wanted = {name: value for name, value in tensors.items() if _ENCODER_TENSOR.fullmatch(name)}
    return Pretrained(origin, "original", wanted, tensor_names)


def tensor_names(key: str) -> list[str]:
    if key == "stem":
        conv, norm = "conv1", "bn_conv1"
    else:
        stage, unit, part = key.split("_")
        letter = f"b{unit}" if stage in "34" and unit != "0" else "abc"[int(unit)]
        place = f"{stage}{letter}_branch{'1' if part == 'shortcut' else '2' + part}"
        conv, norm = f"res{place}", f"bn{place}"
    return [f"{conv}/weights", *(f"{norm}/{kind}" for kind in _NORM)]
