import shutil

from kd_incremental import train
from tests.helpers import metrics_of


def test_the_paper_preset_runs_on_real_voc(reference, tmp_path, capsys):
    real, voc = reference / "data/voc/VOCdevkit/VOC2012", tmp_path / "VOC2012"
    (voc / "ImageSets/Segmentation").mkdir(parents=True)
    for name in ("JPEGImages", "SegmentationClass"):
        (voc / name).symlink_to(real / name)
    shutil.copy(real / "ImageSets/Segmentation/train.txt", voc / "ImageSets/Segmentation")
    # ResNet-101 takes seconds for a whole image, so one is enough.
    (voc / "ImageSets/Segmentation/val.txt").write_text(
        (real / "ImageSets/Segmentation/val.txt").read_text().split()[0]
    )
    flags = ["--dataset=voc", f"--data_dir={voc}", f"--output_dir={tmp_path}/run", "--pretrained=none"]
    assert train.main([*flags, "--steps_per_class=1", "--crop_size=33", "--eval_images=all"]) == 0
    assert "There is no GPU" in capsys.readouterr().err
    metrics = metrics_of(tmp_path / "run/step_1")
    assert (len(metrics["classes"]), metrics["updates"], metrics["eval_images"]) == (21, 1, 1)
    assert 0 <= metrics["miou"] <= 100
