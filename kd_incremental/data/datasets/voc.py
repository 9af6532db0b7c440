"""PASCAL VOC2012 (Everingham et al.), with the extra masks of SBD (Hariharan et al.)."""

from collections.abc import Sequence
from pathlib import Path

from kd_incremental.core.classes import numbered
from kd_incremental.data.config import DataConfig
from kd_incremental.data.io.lists import read_ids
from kd_incremental.data.samples import Pair, Source, color_rules, find_folder, pair_up, require_folder

CLASSES = numbered(
    "background aeroplane bicycle bird boat bottle bus car cat chair cow diningtable dog horse motorbike person "
    "pottedplant sheep sofa train tvmonitor".split()
)
# The column order of the paper's frequency tables.
BY_FREQUENCY = (
    "background person cat dog car train chair bus sofa motorbike diningtable aeroplane horse bird bicycle "
    "tvmonitor boat pottedplant sheep cow bottle".split()
)
_VOC_SUBFOLDERS = (".", "VOC2012", "VOCdevkit/VOC2012", "VOCtrainval_11-May-2012/VOCdevkit/VOC2012")
# Where SBD lies as it unpacks, as people rename it, as mmsegmentation leaves it, and as torchvision does.
_SBD_SUBFOLDERS = (
    "benchmark_RELEASE/dataset",
    "benchmark/benchmark_RELEASE/dataset",
    "SBD/dataset",
    "SBD",
    "sbd",
    "dataset",
    "VOCaug/dataset",
    ".",
)


def source(roots: Sequence[Path], config: DataConfig) -> Source:
    """Returns VOC's val to score on, and to train on VOC's train and the extra masks of all images outside val.

    An image that has a mask in both gets VOC's own.
    """
    advice = "--data_dir must be VOC2012, VOCdevkit or the folder above it."
    voc = require_folder(roots, _VOC_SUBFOLDERS, "JPEGImages", advice)
    own_train = _own_pairs(voc, "train")
    val = _own_pairs(voc, "val")
    extra = _extra_pairs(voc, [*roots, voc, voc.parent, voc.parent.parent])
    train_by_id = {pair.id: pair for pair in [*extra, *own_train]}
    for pair in val:
        train_by_id.pop(pair.id, None)
    train = [train_by_id[image_id] for image_id in sorted(train_by_id)]
    warnings = []
    if not extra:
        warnings.append(
            f"Found neither SBD (benchmark_RELEASE/) nor SegmentationClassAug/ near {voc}. Training has "
            f"{len(train)} images where the paper has 10582, so results will be lower."
        )
    return Source(CLASSES, train, val, color_rules(CLASSES), warnings=warnings)


def _own_pairs(voc: Path, split: str) -> list[Pair]:
    """Returns the pairs that VOC itself lists for `train` or `val`."""
    ids = read_ids(voc / f"ImageSets/Segmentation/{split}.txt")
    return pair_up(voc / "JPEGImages", voc / "SegmentationClass", ids)


def _extra_pairs(voc: Path, near: Sequence[Path]) -> list[Pair]:
    """Returns the pairs with SBD's masks, from `SegmentationClassAug/` or else SBD itself, in a folder of `near`."""
    if parent := find_folder(near, (".",), "SegmentationClassAug"):
        pairs = pair_up(voc / "JPEGImages", parent / "SegmentationClassAug")
        return [pair for pair in pairs if pair.masks]
    if sbd := find_folder(near, _SBD_SUBFOLDERS, "cls"):
        return pair_up(sbd / "img", sbd / "cls", {*read_ids(sbd / "train.txt"), *read_ids(sbd / "val.txt")})
    return []
