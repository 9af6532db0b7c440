"""Pretrained encoders: one reader for each format, chosen by the file's content."""

import logging
import os
import re
from pathlib import Path

from kd_incremental.core.errors import InputError
from kd_incremental.core.paper import COCO_CHECKPOINT, COCO_RESNET101, TORCHVISION_RESNET101
from kd_incremental.models.encoders import ENCODERS
from kd_incremental.models.weights import hub, keras_applications, tf1, torchvision
from kd_incremental.models.weights.pretrained import Pretrained

log = logging.getLogger(__name__)

_RESNET101_ON_THE_HUB = "hf://timm/resnet101.tv_in1k"
# The names of files that seem to hold weights which were trained on VOC.
_TRAINED_ON_VOC = re.compile(r"voc|pascal|^deeplab_resnet\.ckpt")


def read_pretrained(source: str, backbone: str) -> Pretrained:
    """Reads the weights that `--pretrained` names.

    Args:
        source: A file, a TensorFlow checkpoint's prefix, `hf://OWNER/NAME`, or `imagenet`. Where a preset's default
            file is absent, weights from the Hugging Face Hub stand in for it.
        backbone: The encoder that they are for, as a key of `ENCODERS`.

    Returns:
        The weights, ready to load into that encoder.

    Raises:
        InputError: If they cannot be found or read, or the encoder takes none of their kind.
    """
    if not ENCODERS[backbone].load_class().formats:
        raise InputError(f"--backbone={backbone} has no pretrained weights, but --pretrained={source}. Use none.")
    if source == "imagenet":
        if not ENCODERS[backbone].imagenet:
            raise InputError(f"--backbone={backbone} has no ImageNet weights. Leave --pretrained out for its own.")
        return keras_applications.fetch(backbone)
    path = Path(source)
    if _TRAINED_ON_VOC.search(path.name.lower()):
        log.warning(
            "By its name, %s was trained on VOC. It has then seen the future classes and the test images, so "
            "results on VOC are too good. The paper starts from deeplab_resnet_init.ckpt.",
            path,
        )
    if source.startswith("hf:"):
        return hub.read(source, backbone)
    if not path.exists() and source == os.path.abspath(TORCHVISION_RESNET101):
        log.info("There is no %s, so the same weights come from %s.", path, _RESNET101_ON_THE_HUB, extra={"once": True})
        return hub.read(_RESNET101_ON_THE_HUB, backbone, by_hand=f"save it as {path}")
    if prefix := tf1.v2_prefix(path):
        return tf1.encoder_of(tf1.read_tensors(prefix), prefix, backbone)
    if not path.exists() and source == os.path.abspath(COCO_CHECKPOINT):
        return _read_coco_stand_in(path, backbone)
    if not path.is_file():
        raise InputError(f"--pretrained={path} is not a file. Give a weights file, hf://OWNER/NAME, imagenet or none.")
    return _read_file(path, backbone)


def _read_file(path: Path, backbone: str) -> Pretrained:
    """Reads a Keras file, a safetensors file or a V1 checkpoint, which it tells apart by their first bytes."""
    with path.open("rb") as file:
        start = file.read(9)
    is_hdf5_or_zip = start.startswith((b"\x89HDF", b"PK"))
    if is_hdf5_or_zip:
        return keras_applications.read(path, backbone)
    is_safetensors = start[8:] == b"{"  # Eight bytes give the length of a JSON header.
    if is_safetensors:
        return torchvision.read(path, backbone)
    return tf1.encoder_of(tf1.read_tensors(path), path, backbone)


def is_at_hand(source: str) -> bool:
    """Returns whether `source` names a weights file or a checkpoint on this machine."""
    return Path(source).is_file() or tf1.v2_prefix(Path(source)) is not None


def _read_coco_stand_in(checkpoint: Path, backbone: str) -> Pretrained:
    """Returns another ResNet-101 that was trained on MSCOCO, for a machine without the authors' own."""
    how_to_get_it = (
        f"get {checkpoint.name} by the link in the README of https://github.com/DrSleep/tensorflow-deeplab-resnet "
        f"and put it at {checkpoint}"
    )
    log.warning(
        "The authors' checkpoint is absent, so the encoder starts from the MSCOCO ResNet-101 of %s. For their own "
        "weights, %s.",
        COCO_RESNET101,
        how_to_get_it,
    )
    try:
        return hub.read(COCO_RESNET101, backbone)
    except InputError as error:
        raise InputError(
            f"The paper's MSCOCO weights are missing, and so is their stand-in. {error} Or {how_to_get_it}."
        ) from error
