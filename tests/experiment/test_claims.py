"""The verdicts on the paper's claims, from made-up runs."""

import json

import pytest

from kd_incremental import report
from kd_incremental.core.files import write_json
from kd_incremental.experiment.design import JOINT
from kd_incremental.experiment.reports import claims
from kd_incremental.experiment.reports.results import FinishedRun
from kd_incremental.experiment.run_configs import Configs
from kd_incremental.experiment.schedule import Schedule, read_published
from kd_incremental.settings.completion import make_config
from kd_incremental.training.folder import RunFolder
from tests.helpers import ROOT


def published(score):
    """A score's cell in the paper's tables."""
    number = {"19-1": "1", "15-5": "3", "15-1": "7"}[score.scenario]
    row = "M_0 (0-20)" if score.method == JOINT else score.method.label
    if score.metric == "accuracy":
        number = "S6"
    if score.step:
        number, row = "9", f"M_{score.step} ({15 + score.step})"
    return read_published(ROOT / f"experiments/published/table_{number}.csv")[0][row][score.of_class or "mIoU"]


def test_each_published_difference_is_that_of_two_cells_of_the_papers_tables():
    assert len(claims.CLAIMS) == 10
    for difference in (each for differences in claims.CLAIMS.values() for each in differences):
        assert difference.published == pytest.approx(published(difference.first) - published(difference.second))


def run(miou, loss="none", seed=0, base=None, **changes):
    base = base or f"first model {seed}"
    settings = make_config(**{"dataset": "voc", "loss": (loss,), "seed": seed} | changes).flat() | {"base": base}
    config = json.loads(json.dumps({"settings": settings, "inputs": {"base": base}}))
    return FinishedRun(repr(config), config, {1: {"miou": miou}})


def verdicts(**tables):
    return {v.difference: (round(v.mean, 2), v.runs, v.word) for v in claims.judge(tables)}


@pytest.mark.parametrize(
    ("gains", "word"),
    [
        ([3], "one run, same sign"),
        ([-3], "one run, other sign"),
        ([1.1, 2.9], "holds"),  # A mean of 2, and a standard error of 0.9.
        ([0.9, 3.1], "undecided"),
        ([-1, -2, -3], "fails"),
    ],
)
def test_the_rule_on_runs_that_are_paired_by_seed(gains, word):
    runs = [run(40 + 10 * seed, seed=seed) for seed in range(3)]
    runs += [run(40 + 10 * seed + gain, "enc", seed) for seed, gain in enumerate(gains)]
    assert verdicts(mine=runs) == {"19-1: enc over fine-tuning": (sum(gains) / len(gains), len(gains), word)}


def test_seeds_that_share_their_first_model_are_one_run():
    runs = [
        run(50 + seed + gain, loss, seed, "shared") for seed in range(3) for loss, gain in (("none", 0), ("enc", 2))
    ]
    assert verdicts(mine=runs) == {"19-1: enc over fine-tuning": (2, 1, "one run, same sign")}


@pytest.mark.parametrize(
    "changes", [{"protocol": "disjoint"}, {"order": "frequency"}, {"enc_blocks": "all"}, {"dataset": "msrc"}]
)
def test_another_task_or_method_tests_no_claim(changes):
    assert not verdicts(mine=[run(50), run(55, "enc", **changes)])


def test_the_trials_of_a_search_test_no_claim_and_hide_none():
    table, search = [run(50), run(55, "enc")], [run(50), run(51, "enc", lambda_d=(1,)), run(52, "enc", lambda_d=(2,))]
    assert not verdicts(search=search)
    assert list(verdicts(search=search, first=table, again=table)) == ["19-1: enc over fine-tuning"]


def test_scenarios_are_compared_across_tables_only_from_one_first_model():
    at_once, one_by_one = run(50, scenario="15-5"), run(41, scenario="15-1")
    assert verdicts(a=[at_once], b=[one_by_one]) == {"fine-tuning: 15-5 over 15-1": (9, 1, "one run, same sign")}
    assert not verdicts(a=[at_once], b=[run(41, scenario="15-1", base="another")])


def test_a_report_ends_with_the_verdicts(tmp_path, capsys):
    schedule = Schedule([ROOT / "experiments/voc_15_5.py"], Configs({}, tmp_path, run_seeds=(0, 1)), ["finetune", "ef"])
    write_json(tmp_path / "experiments/voc_15_5.json", schedule.manifests["voc_15_5"] | {"figures": []})
    for job in (job for job in schedule.jobs() if job.config.base):
        folder = RunFolder(job.config.folder)
        folder.claim(job.config, {}, [1], {"train": 10582, "val": 1449}, write=True)
        score = 50 + (job.method.name == "ef") * (4 + job.config.seed)
        metrics = dict.fromkeys(("miou", "mpa", "mca", "classes", "new_classes", "confusion"), score)
        write_json(folder.metrics_file(1), metrics | {"iou": {}, "accuracy": {}})
    assert report.main([f"--runs={tmp_path}"]) == 0
    last_line = capsys.readouterr().out.splitlines()[-1]
    assert " ".join(last_line.split()) == "15-5: E_F over fine-tuning -1.2 +4.5 ± 0.5 (2 runs) fails"
    assert (tmp_path / "report/claims.md").read_text().endswith("| +4.5 ± 0.5 (2 runs) | fails |\n")
    assert "fails" in (tmp_path / "report/report.html").read_text().split("<h2")[-1]
