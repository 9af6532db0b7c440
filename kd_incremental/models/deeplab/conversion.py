"""A model of ours from a checkpoint that the original wrote."""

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
    """`learned` names the first channels, and the rest stay in reserve. `usual` is its default, if the count fits."""
    if not (source.is_file() or tf1.v2_prefix(source)):
        raise InputError(f"--source={source} is neither a file nor the prefix of a checkpoint.")
    tensors = tf1.read_tensors(source)
    if "fc1_voc12_c0/biases" not in tensors:
        raise InputError(f"{source} has no decoder (fc1_voc12_c0). An encoder alone goes to `train --pretrained`.")
    count = tensors["fc1_voc12_c0/biases"].size
    default = usual if count == len(usual) else [f"class_{i}" for i in range(count)]
    learned = learned or default
    if not len(set(map(name_key, learned))) == len(learned) <= count:
        raise InputError(f"--classes must be at most {count} distinct names, one for each channel of {source}.")
    reserve = [f"unused_{i}" if default[i] in learned else default[i] for i in range(len(learned), count)]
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
    tf1.encoder_of(tensors, origin, model.spec.backbone).load_into(model.encoder)
    model.aspp.set_weights([np.stack([tensors[name] for name in group]) for group in names])
