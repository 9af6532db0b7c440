"""Tables from made-up run folders: nothing is trained here."""

import csv
import dataclasses
import io
import shutil
import subprocess

import numpy as np
import pytest

from kd_incremental.core.classes import names_of
from kd_incremental.core.files import write_json
from kd_incremental.data.datasets import voc
from kd_incremental.experiment.reports import charts, rendering
from kd_incremental.experiment.reports.filling import FilledTable, Row, Value, fill
from kd_incremental.experiment.reports.results import Results
from kd_incremental.experiment.run_configs import Configs
from kd_incremental.experiment.schedule import Schedule
from kd_incremental.training.folder import RunFolder
from tests.helpers import ROOT

FULL_VOC = {"train": 10582, "val": 1449}
HAS_BOOKTABS = shutil.which("kpsewhich") and subprocess.run(["kpsewhich", "booktabs.sty"], capture_output=True).stdout
HOSTILE = ["=1+1", "<b>x</b>", "a|b", r"\input{x} 50% $_^&#~", "[é] 猫", "*a* _b_"]


@pytest.fixture(scope="module")
def paper():
    """The experiments that `make paper` runs."""
    command = subprocess.check_output(["make", "--dry-run", "paper", "PYTHON=python"], cwd=ROOT, text=True)
    return [ROOT / word for word in command.split() if word.startswith("experiments/")]


def filled(folder, experiment, number, score, images=FULL_VOC, seeds=(), run_seeds=(), **given):
    """The table after a run of each job for which `score` gives a number, with that as all its metrics."""
    schedule = Schedule([ROOT / f"experiments/{experiment}.py"], Configs(given, folder, seeds, run_seeds=run_seeds))
    for job in schedule.jobs():
        if (value := score(job)) is not None:
            run = RunFolder(job.config.folder)
            steps = range(1, len(job.updates) + 1) if job.config.base else [0]
            run.claim(job.config, {}, steps, images, write=True)
            by_class = dict.fromkeys(names_of(voc.CLASSES), value)
            metrics = dict.fromkeys(("miou", "mpa", "mca", "classes", "new_classes", "confusion"), value)
            for step in steps:
                write_json(run.metrics_file(step), metrics | {"iou": by_class, "accuracy": by_class})
    table = next(
        table for table in schedule.manifests[experiment.split("/")[-1]]["tables"] if table["number"] == number
    )
    return fill(table, Results(folder))


def column(table, heading):
    return {(row.label, row.source): row.values[table.columns.index(heading)].text() for row in table.rows}


def test_every_cell_of_all_29_tables_has_its_published_number(paper, tmp_path):
    tables = [
        table for manifest in Schedule(paper, Configs({}, tmp_path)).manifests.values() for table in manifest["tables"]
    ]
    assert sorted(table["number"] for table in tables) == sorted(
        [*map(str, range(1, 19)), *(f"S{n}" for n in range(1, 12))]
    )
    for table in tables:
        ours = {label: [heading for heading, cell in cells.items() if cell] for label, cells in table["rows"].items()}
        if table["number"] == "8":  # It also has step 0, and the old and the new classes apart, which the paper lacks.
            del ours["M_0 (0-15)"]
            ours = {label: [h for h in row if not h.endswith((" old", " new"))] for label, row in ours.items()}
        assert ours == {label: list(numbers) for label, numbers in table["published"].items()}, table["number"]


def test_each_first_model_is_trained_once(paper, tmp_path):
    jobs = Schedule(paper, Configs({}, tmp_path, seeds=(0, 1))).jobs()
    firsts = [job.config for job in jobs if not job.config.base]
    # VOC: 19, 15 and 10 classes in two orders, and joint; 19, 10 and joint from ImageNet. MSRC-v2: 19, 15 and joint.
    assert len(firsts) == 7 + 3 + 3
    assert len({dataclasses.replace(job.config, output_dir=None) for job in jobs}) == len(jobs)


def test_ours_published_difference_spread_and_missing(tmp_path):
    scores = {("finetune", 0): 60.0, ("finetune", 1): 62.0, ("ef", 1): 71.0, ("base", 0): 73.0}
    table = filled(tmp_path, "voc_19_1", "1", lambda job: scores.get((job.method.name, job.config.seed)), seeds=(0, 1))
    miou = column(table, "mIoU")
    assert [miou["Fine-tuning", source] for source in ("ours", "published", "difference")] == [
        "61.0 ± 1.4",
        "65.1",
        "-4.1",
    ]
    assert (miou["E_F", "ours"], miou["enc", "ours"], miou["enc", "difference"]) == ("71.0 (1 of 2)", "missing", "-")
    assert column(table, "tvmonitor")["M_0 (0-19)", "ours"] == "-"
    assert "NOT" not in table.caption
    rows = {(row["method"], row["source"]): row["mIoU"] for row in csv.DictReader(io.StringIO(rendering.as_csv(table)))}
    assert (rows["Fine-tuning", "ours"], rows["Fine-tuning", "spread"], rows["enc", "ours"]) == (
        "61.00",
        "1.41",
        "missing",
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"steps_per_class": 5}, "steps_per_class=5"),
        ({"pretrained": "imagenet"}, "pretrained=imagenet"),
        ({"incremental_lr": 0.5}, "incremental_lr=0.5"),
        ({"images": {"train": 1464, "val": 1449}}, "1464 training"),
    ],
)
def test_other_settings_get_no_difference(tmp_path, changes, message):
    table = filled(tmp_path, "voc_19_1", "1", lambda job: 50.0, **changes)
    assert message in table.caption.partition("NOT at the paper's settings")[2]
    assert {row.source for row in table.rows} == {"ours", "published"}


def test_a_caption_gives_no_length_that_no_step_has(tmp_path):
    table = filled(tmp_path, "voc_15_1", "7", lambda job: 50.0, preset="cpu_coco")
    # The joint model's settings hold 400 for the later steps, but it has none.
    assert "; steps_per_class=50;" in table.caption


def test_whole_runs_have_their_own_step_0_and_paired_gains(tmp_path):
    scores, bases = {"finetune": (50.0, 60.0), "ef": (55.0, 67.0), "base": (70.0, 74.0)}, set()

    def score(job):
        bases.add((job.config.seed, job.config.base))
        return scores.get(job.method.name, (None, None))[job.config.seed]

    table = filled(tmp_path, "voc_19_1", "1", score, run_seeds=(0, 1))
    assert sorted((seed, f"seed{seed}" in base) for seed, base in bases if base) == [(0, True), (1, True)]
    miou = column(table, "mIoU")
    assert (miou["E_F", "ours"], miou["E_F", "gain"], miou["M_0 (0-19)", "ours"]) == (
        "61.0 ± 8.5",
        "6.0 ± 1.4",
        "72.0 ± 2.8",
    )
    assert [label for label, source in miou if source == "gain"] == ["E_F"]
    assert "2 whole runs" in table.caption


def test_a_table_of_differences(tmp_path):
    table = filled(
        tmp_path, "voc_pretraining", "S4", lambda job: 50.0 - 2 * job.setup.imagenet + 7 * (job.method.name == "enc")
    )
    assert [column(table, f"19-1 {name}")["enc", "ours"] for name in ("M - I", "I - FT", "M - FT")] == [
        "2.0",
        "7.0",
        "7.0",
    ]
    assert "NOT" not in table.caption


HOSTILE_TABLE = FilledTable("0", " ".join(HOSTILE), HOSTILE, [Row(name, "ours", [Value(-1.0)] * 6) for name in HOSTILE])


def test_class_names_stay_text():
    heading, first, *_ = csv.reader(io.StringIO(rendering.as_csv(HOSTILE_TABLE)))
    assert (heading[2:], first[:3]) == (["'=1+1", *HOSTILE[1:]], ["'=1+1", "ours", "-1.00"])
    markdown = rendering.as_markdown(HOSTILE_TABLE)
    assert r"| &lt;b&gt;x&lt;/b&gt; | a\|b |" in markdown
    assert r"\*a\* \_b\_" in markdown
    assert "<b>" not in markdown + rendering.as_html(HOSTILE_TABLE)
    assert r"\input" not in rendering.as_latex(HOSTILE_TABLE)
    assert "{[é] 猫}" in rendering.as_latex(HOSTILE_TABLE)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_latex_compiles_to_one_page(tmp_path):
    for table in (HOSTILE_TABLE, filled(tmp_path, "voc_19_1", "1", lambda job: 50.0 + job.config.seed, seeds=(0, 1))):
        (tmp_path / "table.tex").write_text(rendering.as_latex(table), encoding="utf-8")
        done = subprocess.run(["pdflatex", "-halt-on-error", "table.tex"], cwd=tmp_path, capture_output=True, input=b"")
        assert done.returncode == 0, done.stdout
        assert b"(1 page" in done.stdout
        assert b"Overfull" not in done.stdout


def test_the_charts_show_the_metrics():
    before = {"classes": ["a", "b"], "iou": {"a": 80, "b": None}}
    after = {"classes": ["a", "b"], "new_classes": ["b"], "iou": {"a": 50, "b": 9}, "confusion": [[3, 1], [0, 0]]}
    drawn = [
        figure.axes[0].images[0].get_array().filled(-1)
        for figure in (charts.forgetting({"m": [[before, after]]}), charts.confusion(after))
    ]
    np.testing.assert_array_equal(drawn[0], [[-30, -1]])
    np.testing.assert_array_equal(drawn[1], [[75, 25], [-1, -1]])


def bold(table):
    return {(row.label, table.columns[k]) for row in table.rows for k, value in enumerate(row.values) if value.is_best}


def test_the_best_method_is_bold_and_no_reference_row_is(tmp_path):
    scores = {"base": 90.0, "joint": 95.0, "finetune": 50.0, "ef": 61.04, "enc": 60.96, "dec": 60.9}
    table = filled(tmp_path, "voc_19_1", "1", lambda job: scores.get(job.method.name))
    assert {label for label, heading in bold(table) if heading == "mIoU"} == {"E_F", "enc"}
    assert r"\textbf{61.0}" in rendering.as_booktabs(table)
    assert r"\textbf{95.0}" not in rendering.as_booktabs(table)


def test_the_table_by_step_starts_at_step_0_and_compares_across_its_columns(tmp_path):
    scores = {"base": 70.0, "finetune": 40.0, "enc": 55.0}
    table = filled(tmp_path, "voc_15_1", "8", lambda job: scores.get(job.method.name))
    assert [column(table, f"enc mIoU {part}")["M_0 (0-15)", "ours"] for part in ("old", "new")] == ["70.0", "-"]
    assert [column(table, f"enc mIoU {part}")["M_2 (17)", "ours"] for part in ("old", "new")] == ["55.0", "55.0"]
    assert {heading.split()[0] for _, heading in bold(table)} == {"enc"}
    assert len(bold(table)) == 5 * 5
    assert not bold(filled(tmp_path, "voc_15_1", "9", lambda job: 50.0))


@pytest.mark.skipif(not HAS_BOOKTABS, reason="pdflatex or its package booktabs is not installed")
def test_a_booktabs_fragment_goes_into_a_paper(tmp_path):
    table = filled(tmp_path, "voc_19_1", "1", lambda job: 50.0 + len(job.method.name))
    (tmp_path / "fragment.tex").write_text(rendering.as_booktabs(table), encoding="utf-8")
    paper = r"\documentclass{article}\usepackage{booktabs,graphicx}\begin{document}\input{fragment}\end{document}"
    (tmp_path / "paper.tex").write_text(paper)
    done = subprocess.run(["pdflatex", "-halt-on-error", "paper.tex"], cwd=tmp_path, capture_output=True, input=b"")
    assert done.returncode == 0, done.stdout


def test_a_caption_says_which_rows_have_another_rate_or_start(tmp_path):
    assert "share" not in filled(tmp_path, "voc_19_1", "1", lambda job: 50.0).caption
    table = filled(tmp_path, "later/overlapped_15_1", "overlapped_15_1", lambda job: 50.0)
    assert [row.label for row in table.rows if row.source == "ours" and row.values[0].mean == 50] == [
        *("Fine-tuning", "E_F + cls-T", "MiB", "PLOP", "DKD", "STAR", "Joint")
    ]
    assert "rate: 0.001 for Fine-tuning, E_F + cls-T, MiB, PLOP; 0.0001 for DKD, STAR." in table.caption
    assert "network: one for Fine-tuning, E_F + cls-T, MiB, PLOP; one for DKD; one for STAR." in table.caption
