import csv
import re
import runpy
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from kd_incremental import report, reproduce
from kd_incremental.experiment.run_configs import Configs
from kd_incremental.experiment.schedule import Schedule
from tests.helpers import ROOT, metrics_of, refusal, write_msrc, write_voc

EXPERIMENT = str(ROOT / "experiments/voc_19_1.py")


@pytest.mark.slow
def test_an_experiment_from_dry_run_to_report(tmp_path, capsys):
    out = tmp_path / "out"
    flags = [EXPERIMENT, f"--output_dir={out}", f"--data_dir={write_voc(tmp_path)}", "--preset=tiny", "--crop_size=17"]
    flags += ["--steps_per_class=1", "--seeds=0,1"]
    assert reproduce.main([*flags, "--methods=ef_cls_t", "--dry_run"]) == 0
    listed, err = capsys.readouterr()
    assert [line.split()[-2:] for line in listed.splitlines()[1:]] == [["1,S6", "20"], ["1,S6", "1"], ["1,S6", "1"]]
    assert "Estimated training time" in err
    assert not out.exists()

    assert reproduce.main([*flags, "--methods=ef_cls_t"]) == 0
    assert reproduce.main([*flags, "--methods=ef_cls_t,joint"]) == 0
    assert len(re.findall("Step . learns", capsys.readouterr().err)) == 4
    rows = {
        (row["method"], row["source"]): row
        for row in csv.DictReader((out / "report/table_1.csv").read_text().splitlines())
    }
    scores = [metrics_of(run / "step_1")["miou"] for run in (out / "runs").glob("*cls_t*")]
    assert rows["E_F + cls-T", "ours"]["mIoU"] == f"{np.mean(scores):.2f}"
    assert (rows["enc", "ours"]["mIoU"], rows["enc", "published"]["mIoU"]) == ("missing", "71.60")
    page = (out / "report/report.html").read_text()
    assert re.findall(r'src="(.{22})', page) == ["data:image/png;base64,"] * 5
    assert [file.read_bytes()[:5] for file in (out / "report/figures").glob("*.pdf")] == [b"%PDF-"] * 5
    assert r"\toprule" in (out / "report/table_1_booktabs.tex").read_text()

    (out / "weights").mkdir()
    (out / "weights/config.json").write_text("{}")
    moved = shutil.move(out, tmp_path / "moved")
    shutil.rmtree(tmp_path / "VOCdevkit")
    assert report.main([f"--runs={moved}", f"--output_dir={tmp_path}/again"]) == 0
    assert "No pictures" in capsys.readouterr().err
    assert (tmp_path / "again/table_1.md").read_text() == (moved / "report/table_1.md").read_text()


def test_a_report_of_a_stored_train_run(tmp_path, capsys):
    stored = ROOT / "tests/fixtures/format_1"
    assert report.main([f"--runs={stored}", f"--output_dir={tmp_path}"]) == 0
    assert f"{metrics_of(stored / 'step_1')['miou']:.1f}" in capsys.readouterr().out
    assert "Found no runs" in refusal(report, [f"--runs={tmp_path}"], capsys)


def test_refusals(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for arguments, message in (
        ([], "Name an experiment"),
        (["voc.py"], "voc.py is not an experiment"),
        ([EXPERIMENT, "--methods=finetuning"], "Choose from finetune"),
        ([EXPERIMENT, "--loss=enc"], "sets --loss itself"),
        ([EXPERIMENT, "--dec_branches=4"], "sets --dec_branches itself"),
    ):
        assert message in refusal(reproduce, arguments, capsys)


def test_every_experiment_has_a_make_target():
    listed = subprocess.run(["make", "help"], cwd=ROOT, capture_output=True, text=True, check=True).stdout
    for file in (ROOT / "experiments").rglob("*.py"):
        if "TABLES = " in file.read_text():
            target = file.stem.replace("_", "-")
            assert re.search(rf"^  {target} +\w", listed, re.MULTILINE)
            command = ["make", "--dry-run", target, "PYTHON=python", "FLAGS=--seeds=3"]
            assert re.search(
                f"{file.relative_to(ROOT)}.*--seeds=3", subprocess.check_output(command, cwd=ROOT, text=True)
            )


def test_msrc_with_a_background(tmp_path):
    write = runpy.run_path(str(ROOT / "experiments/data/make_msrc_background.py"))["write_folder"]
    write(tmp_path / "merged", str(write_msrc(tmp_path)))
    names = (tmp_path / "merged/classes.txt").read_text().split()
    assert (len(names), names[:2], names[-1]) == (16, ["background", "book"], "boat")
    for value, expected in ((5, [0, 255]), (6, [0, 1, 255]), (20, [0, 15, 255])):
        assert np.unique(Image.open(tmp_path / f"merged/val/masks/{value}_2_s.png")).tolist() == expected


def test_the_tiny_net_asks_for_no_imagenet_weights(tmp_path):
    files = [ROOT / "experiments/voc_pretraining.py"]
    for preset, expected in (("tiny", {"none"}), ("small", {"none", "imagenet"})):
        jobs = Schedule(files, Configs({"preset": preset}, tmp_path)).jobs()
        assert {job.config.pretrained for job in jobs} == expected


def test_a_row_that_the_flags_rule_out_stops_only_those_who_ask_for_it(tmp_path, capsys):
    flags = [EXPERIMENT, f"--output_dir={tmp_path}", "--decoder=v3", "--dry_run"]
    for asking in ([], ["--methods=enc,dec"]):
        assert "no meaning on --decoder=v3" in refusal(reproduce, flags + asking, capsys)
    assert reproduce.main([*flags, "--methods=enc"]) == 0
    assert [line.split()[1] for line in capsys.readouterr().out.splitlines()[1:]] == ["base", "enc"]
    rows = Schedule([Path(EXPERIMENT)], Configs({"decoder": "v3"}, tmp_path), ["enc"]).manifests["voc_19_1"]
    assert [any(rows["tables"][0]["rows"][label].values()) for label in ("cls-T", "dec")] == [True, False]


def test_a_dry_run_shows_each_steps_own_epochs(tmp_path, capsys):
    flags = [str(ROOT / "experiments/later/overlapped_10_1.py"), f"--output_dir={tmp_path}", "--dry_run"]
    assert reproduce.main([*flags, "--methods=plop"]) == 0
    rows = [line.split() for line in capsys.readouterr().out.splitlines()[1:]]
    assert [(row[1], *row[-2:]) for row in rows] == [("base", "30", "epochs"), ("plop", "10", "epochs")]
