"""Converting a TensorFlow 1 checkpoint that the authors' code wrote into a `DeepLab`."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from kd_incremental.core.classes import name_key, numbered
from kd_incremental.core.errors import InputError, listing
from kd_incremental.core.model_spec import ModelSpec
from kd_incremental.core.paper import NETWORK
from kd_incremental.models.deeplab.model import DeepLab
from kd_incremental.models.weights import tf1
from kd_incremental.models.weights.pretrained import tensor_fault


def convert_checkpoint(source: Path, bgr: bool, learned: Sequence[str] | None, usual: Sequence[str]) -> DeepLab:
    """Builds the paper's DeepLab-v2 from a checkpoint of the whole network.

    Args:
        source: A V1 checkpoint's file, or a V2 checkpoint's prefix.
        bgr: Whether the network was trained on BGR images. The result takes RGB either way.
        learned: The names of the first channels. The other channels stay in reserve. None means that all are learned.
        usual: The channels' default names, if there are as many channels. Otherwise those are class_0, class_1, ...

    Returns:
        The model, with the checkpoint's weights.

    Raises:
        InputError: If the checkpoint is missing, unreadable or of another network, or `learned` does not fit it.
    """
    if not (source.is_file() or tf1.v2_prefix(source)):
        raise InputError(f"--source={source} is neither a file nor the prefix of a checkpoint.")
    tensors = tf1.read_tensors(source)
    if "fc1_voc12_c0/biases" not in tensors:
        raise InputError(f"{source} has no decoder (fc1_voc12_c0). An encoder alone goes to `train --pretrained`.")
    count = tensors["fc1_voc12_c0/biases"].size
    default_names = usual if count == len(usual) else [f"class_{channel}" for channel in range(count)]
    learned = learned or default_names
    are_distinct = len({name_key(name) for name in learned}) == len(learned)
    if not are_distinct or len(learned) > count:
        raise InputError(f"--classes must be at most {count} distinct names, one for each channel of {source}.")
    reserve = []
    for channel in range(len(learned), count):
        name = default_names[channel]
        reserve.append(f"unused_{channel}" if name in learned else name)
    spec = ModelSpec(
        **NETWORK,
        style="original_bgr" if bgr else "original",
        channels=numbered([*learned, *reserve]),
        step_sizes=(len(learned),),
    )
    model = DeepLab(spec)
    load_deeplab(model, tensors, str(source))
    return model


def load_deeplab(model: DeepLab, tensors: dict[str, np.ndarray], origin: str) -> None:
    """Fills a DeepLab-v2, encoder and decoder, with a checkpoint's tensors.

    Args:
        model: The model to fill.
        tensors: The weights, under their names in the authors' checkpoints.
        origin: Where they came from, for messages.

    Raises:
        InputError: If a tensor is missing, has the wrong shape or is not finite. The model is then unchanged.
    """
    # The checkpoint has one tensor for each branch, where the model stacks the branches on its first axis.
    kernel_names = [f"fc1_voc12_c{branch}/weights" for branch in range(4)]
    bias_names = [f"fc1_voc12_c{branch}/biases" for branch in range(4)]
    faults = []
    for names, variable in zip((kernel_names, bias_names), model.aspp.weights, strict=True):
        for name in names:
            if fault := tensor_fault(tensors, name, tuple(variable.shape[1:])):
                faults.append(fault)
    if faults:
        raise InputError(f"{origin} does not hold DeepLab-v2's decoder:{listing(faults)}")
    tf1.encoder_of(tensors, origin, model.spec.backbone).load_into(model.encoder)
    kernel = np.stack([tensors[name] for name in kernel_names])
    bias = np.stack([tensors[name] for name in bias_names])
    model.aspp.set_weights([kernel, bias])
