"""A model of ours from a checkpoint that the original wrote."""

from collections.abc import Sequence
from pathlib import Path

from kd_incremental.core.classes import name_key, names_of, numbered
from kd_incremental.core.errors import InputError
from kd_incremental.core.model_spec import ModelSpec
from kd_incremental.models.deeplab import DeepLab
from kd_incremental.models.weights import tf1
from kd_incremental.reading.datasets import voc
from kd_incremental.settings.presets import PRESETS


def convert_checkpoint(source: Path, bgr: bool, learned: Sequence[str] | None) -> DeepLab:
    """`learned` names the first channels; the others stay in reserve, as in a full head."""
    if not (source.is_file() or tf1.v2_prefix(source)):
        raise InputError(f"--source={source} is neither a file nor the prefix of a checkpoint.")
    tensors = tf1.read_tensors(source)
    if "fc1_voc12_c0/biases" not in tensors:
        raise InputError(f"{source} has no decoder (fc1_voc12_c0). An encoder alone goes to `train --pretrained`.")
    count = tensors["fc1_voc12_c0/biases"].size
    default = names_of(voc.CLASSES) if count == len(voc.CLASSES) else [f"class_{i}" for i in range(count)]
    learned = learned or default
    if not len(set(map(name_key, learned))) == len(learned) <= count:
        raise InputError(f"--classes must be at most {count} distinct names, one for each channel of {source}.")
    reserve = [f"unused_{i}" if default[i] in learned else default[i] for i in range(len(learned), count)]
    spec = ModelSpec(
        **{name: PRESETS["paper"].settings[name] for name in ("backbone", "output_stride", "aspp_rates")},
        style="original_bgr" if bgr else "original",
        channels=numbered([*learned, *reserve]),
        step_sizes=(len(learned),),
    )
    model = DeepLab(spec)
    tf1.load_deeplab(model, tensors, str(source))
    return model
