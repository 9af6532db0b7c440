import shutil

import numpy as np
import pytest
from PIL import Image

from kd_incremental import train
from tests.helpers import metrics_of

pytestmark = pytest.mark.slow


def test_the_paper_preset_runs_on_real_voc(reference, tmp_path, capsys):
    real, voc = reference / "data/voc/VOCdevkit/VOC2012", tmp_path / "VOC2012"
    (voc / "ImageSets/Segmentation").mkdir(parents=True)
    for name in ("JPEGImages", "SegmentationClass"):
        (voc / name).symlink_to(real / name)
    shutil.copy(real / "ImageSets/Segmentation/train.txt", voc / "ImageSets/Segmentation")
    # ResNet-101 takes seconds for a whole image, so one is enough.
    scored = (real / "ImageSets/Segmentation/val.txt").read_text().split()[0]
    (voc / "ImageSets/Segmentation/val.txt").write_text(scored)
    flags = ["--dataset=voc", f"--data_dir={voc}", f"--output_dir={tmp_path}/run", "--pretrained=none"]
    assert train.main([*flags, "--steps_per_class=1", "--crop_size=33", "--eval_images=all"]) == 0
    assert "There is no GPU" in capsys.readouterr().err
    metrics = metrics_of(tmp_path / "run/step_1")
    assert (len(metrics["classes"]), metrics["updates"], metrics["eval_images"]) == (21, 1, 1)
    mask = np.asarray(Image.open(real / f"SegmentationClass/{scored}.png"))
    confusion = np.array(metrics["confusion"])
    np.testing.assert_array_equal(confusion.sum(axis=1), np.bincount(mask[mask != 255], minlength=21))
    union = confusion.sum(axis=0) + confusion.sum(axis=1) - confusion.diagonal()
    assert metrics["miou"] == pytest.approx(100 * np.mean(confusion.diagonal()[union > 0] / union[union > 0]))
