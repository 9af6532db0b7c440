"""Pretrained encoders: one reader for each format, chosen by the file's content."""

import logging
import re
from pathlib import Path

from kd_incremental.core.errors import InputError
from kd_incremental.core.paper import COCO_CHECKPOINT
from kd_incremental.models.weights import keras_applications, tf1, torchvision
from kd_incremental.models.weights.pretrained import Pretrained

log = logging.getLogger(__name__)


def read_pretrained(source: str, backbone: str) -> Pretrained:
    """Reads what `--pretrained` names: a file, or `imagenet`."""
    if backbone == "tiny":
        raise InputError(f"--backbone=tiny has no pretrained weights, but --pretrained={source}. Use none.")
    if source == "imagenet":
        return keras_applications.fetch(backbone)
    path = Path(source)
    if re.search(r"voc|pascal|^deeplab_resnet\.ckpt", path.name.lower()):
        log.warning(
            "By its name, %s was trained on VOC. It has then seen the later classes and the test images, so "
            "results on VOC are too good. The paper starts from deeplab_resnet_init.ckpt.",
            path,
        )
    if prefix := tf1.v2_prefix(path):
        return tf1.read_encoder(prefix, backbone)
    if not path.is_file():
        raise InputError(_missing(path))
    with path.open("rb") as file:
        start = file.read(9)
    if start.startswith((b"\x89HDF", b"PK")):
        return keras_applications.read(path, backbone)
    if start[8:] == b"{":
        return torchvision.read(path, backbone)
    return tf1.read_encoder(path, backbone)


def _missing(path: Path) -> str:
    if path.name == "resnet101.safetensors":
        return (
            f"{path} is missing. It holds torchvision's ImageNet weights; checkpoints/README.md says how to write it."
        )
    if path.name != Path(COCO_CHECKPOINT).name:
        return f"--pretrained={path} is not a file. Give a weights file, 'imagenet' or 'none'."
    return (
        f"The paper's MSCOCO weights are missing. Get {path.name} by the link in the README of "
        f"https://github.com/DrSleep/tensorflow-deeplab-resnet and put it at {path}. "
        "Or pass --pretrained=imagenet, or --pretrained=none for random weights."
    )
