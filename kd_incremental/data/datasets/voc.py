"""PASCAL VOC2012 (Everingham et al.), with the extra masks of SBD (Hariharan et al.)."""

from collections.abc import Sequence
from pathlib import Path

from kd_incremental.core.classes import numbered
from kd_incremental.data.config import DataConfig
from kd_incremental.data.io.lists import read_ids
from kd_incremental.data.samples import Pair, Source, color_rules, find, pair_up, require

CLASSES = numbered(
    "background aeroplane bicycle bird boat bottle bus car cat chair cow diningtable dog horse motorbike person "
    "pottedplant sheep sofa train tvmonitor".split()
)
# The column order of the paper's frequency tables.
BY_FREQUENCY = (
    "background person cat dog car train chair bus sofa motorbike diningtable aeroplane horse bird bicycle "
    "tvmonitor boat pottedplant sheep cow bottle".split()
)
_VOC_PLACES = (".", "VOC2012", "VOCdevkit/VOC2012", "VOCtrainval_11-May-2012/VOCdevkit/VOC2012")
# As it unpacks; where people rename it; where mmsegmentation leaves it; and where torchvision does.
_SBD_PLACES = (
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
    """Training is VOC's train plus the extra masks, less VOC's val. VOC's own mask wins."""
    voc = require(roots, _VOC_PLACES, "JPEGImages", "--data_dir must be VOC2012, VOCdevkit or the folder above it.")
    train, val = (
        pair_up(voc / "JPEGImages", voc / "SegmentationClass", read_ids(voc / f"ImageSets/Segmentation/{split}.txt"))
        for split in ("train", "val")
    )
    extra = _extra_pairs(voc, [*roots, voc, voc.parent, voc.parent.parent])
    by_id = {pair.id: pair for pair in [*extra, *train]}
    for pair in val:
        by_id.pop(pair.id, None)
    alone = (
        f"Found neither SBD (benchmark_RELEASE/) nor SegmentationClassAug/ near {voc}. Training has "
        f"{len(by_id)} images where the paper has 10582, so results will be lower."
    )
    return Source(
        CLASSES, [by_id[name] for name in sorted(by_id)], val, color_rules(CLASSES), warnings=[] if extra else [alone]
    )


def _extra_pairs(voc: Path, near: Sequence[Path]) -> list[Pair]:
    if parent := find(near, (".",), "SegmentationClassAug"):
        pairs = pair_up(voc / "JPEGImages", parent / "SegmentationClassAug")
        return [pair for pair in pairs if pair.masks]
    if sbd := find(near, _SBD_PLACES, "cls"):
        return pair_up(sbd / "img", sbd / "cls", {*read_ids(sbd / "train.txt"), *read_ids(sbd / "val.txt")})
    return []
