"""The TensorFlow 1 checkpoints of the authors' code, V1 (one file) and V2 (index and shards)."""

import re
from pathlib import Path

import numpy as np
import tensorflow as tf

from kd_incremental.core.errors import InputError
from kd_incremental.models.weights.pretrained import Pretrained

_ENCODER_TENSOR = re.compile(r"(conv1|bn_conv1|(res|bn)\d\w+)/(weights|gamma|beta|moving_mean|moving_variance)")


def v2_prefix(path: Path) -> Path | None:
    """Returns the prefix of a V2 checkpoint, given the prefix itself or any of its files. None if there is none."""
    prefix = re.sub(r"\.(index|meta|data-\d+-of-\d+)$", "", str(path))
    return Path(prefix) if Path(f"{prefix}.index").is_file() else None


def read_tensors(path: Path) -> dict[str, np.ndarray]:
    """Returns every tensor of a V1 or V2 checkpoint, by its name less any "BatchNorm" scope."""
    path = v2_prefix(path) or path
    try:
        reader = tf.train.load_checkpoint(str(path))
        names = reader.get_variable_to_shape_map()
        return {name.replace("/BatchNorm/", "/"): reader.get_tensor(name) for name in names}
    except (tf.errors.OpError, IndexError, RuntimeError, ValueError) as error:
        raise InputError(
            f"{path} is not a readable TensorFlow checkpoint, nor a Keras or safetensors file "
            f"({str(error).splitlines()[0][:200]}). Was the download complete?"
        ) from error


def encoder_of(tensors: dict[str, np.ndarray], origin: object, backbone: str) -> Pretrained:
    """Returns the encoder's weights among a checkpoint's tensors, without the decoder's or the optimiser's."""
    wanted = {name: value for name, value in tensors.items() if _ENCODER_TENSOR.fullmatch(name)}
    return Pretrained.of(origin, "tf1", backbone, wanted)
