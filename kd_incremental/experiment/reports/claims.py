"""The paper's ten claims on VOC2012, each as differences between two scores, and a verdict on each from our runs.

A smaller run cannot match the paper's numbers, but it can test these. The paper reports one run of each method, so its
differences of under about one point are no evidence, and are left out.
"""

import collections
import math
import statistics
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from kd_incremental.experiment.design import CLS, CLS_T, DEC, EF, EF_CLS_T, ENC, FINE_TUNING, JOINT, SPKD_AVG, Method
from kd_incremental.experiment.reports.results import FinishedRun
from kd_incremental.settings.config import DEFAULTS

RULE = (
    "The paper's claims, as differences in percentage points. One holds if ours has the published sign and exceeds two "
    "standard errors (±), over whole runs that are paired by seed. It fails if it does so with the other sign, and is "
    "undecided otherwise. One run has no standard error."
)


class Score(NamedTuple):
    """Names a method's mIoU after a scenario's last step, or with the other fields one class's score at any step."""

    scenario: str
    method: Method
    metric: str = "miou"
    of_class: str | None = None
    step: int | None = None


class Difference(NamedTuple):
    """One piece of evidence for a claim: the score `first` minus the score `second`."""

    words: str
    """What the report calls it."""
    published: float
    """Its value in the paper's tables, in percentage points."""
    first: Score
    second: Score


class Verdict(NamedTuple):
    """What our runs say about one difference."""

    claim: str
    difference: str
    """The difference in words."""
    published: float
    mean: float
    """Our value, as a mean over the pairs of runs."""
    standard_error: float | None
    """That of the mean. None if there is only one pair."""
    runs: int
    """The number of pairs."""

    @property
    def word(self) -> str:
        """Returns the outcome under `RULE`, such as "holds"."""
        has_published_sign = self.mean * self.published > 0
        if self.standard_error is None:
            return "one run, same sign" if has_published_sign else "one run, other sign"
        if abs(self.mean) <= 2 * self.standard_error:
            return "undecided"
        return "holds" if has_published_sign else "fails"


class _Pair(NamedTuple):
    """The runs of one seed that give a difference's first and second score."""

    first: FinishedRun
    second: FinishedRun


def _over(scenario: str, first: Method, second: Method, published: float) -> Difference:
    """Returns the difference between two methods' final mIoU on one scenario."""
    second_label = "fine-tuning" if second == FINE_TUNING else second.label
    words = f"{scenario}: {first.label} over {second_label}"
    return Difference(words, published, Score(scenario, first), Score(scenario, second))


def _over_fine_tuning(scenario: str, cls_t: float, enc: float, dec: float, spkd_avg: float) -> list[Difference]:
    """Returns each distillation loss's gain over fine-tuning, given the published gains."""
    published = {CLS_T: cls_t, ENC: enc, DEC: dec, SPKD_AVG: spkd_avg}
    return [_over(scenario, method, FINE_TUNING, gain) for method, gain in published.items()]


def _fall(old_class: str, look_alike: str, step: int, published: float) -> Difference:
    """Returns the IoU that an old class loses in the step that adds its look-alike."""
    before = Score("15-1", EF_CLS_T, "iou", old_class, step - 1)
    words = f"15-1: the fall of {old_class} when {look_alike} arrives, under E_F + cls-T"
    return Difference(words, published, before, before._replace(step=step))


CLAIMS = {
    "1. Fine-tuning ends below joint training": [
        _over("19-1", JOINT, FINE_TUNING, 8.5),
        _over("15-5", JOINT, FINE_TUNING, 18.2),
        _over("15-1", JOINT, FINE_TUNING, 29.4),
    ],
    "2. Each distillation loss beats fine-tuning": [
        *_over_fine_tuning("19-1", cls_t=5.3, enc=6.5, dec=4.4, spkd_avg=5.5),
        *_over_fine_tuning("15-5", cls_t=10.4, enc=5.1, dec=8.5, spkd_avg=4.1),
        *_over_fine_tuning("15-1", cls_t=8.1, enc=16.8, dec=10.9, spkd_avg=12.2),
    ],
    "3. Fine-tuning predicts the new class too often, and distillation cures that": [
        Difference(
            "19-1: tvmonitor's recall, fine-tuning over E_F + cls-T",
            26.7,
            Score("19-1", FINE_TUNING, "accuracy", "tvmonitor"),
            Score("19-1", EF_CLS_T, "accuracy", "tvmonitor"),
        ),
        Difference(
            "19-1: tvmonitor's IoU, E_F + cls-T over fine-tuning",
            31.8,
            Score("19-1", EF_CLS_T, "iou", "tvmonitor"),
            Score("19-1", FINE_TUNING, "iou", "tvmonitor"),
        ),
    ],
    "4. The temperature helps": [_over("19-1", CLS_T, CLS, 2.0)],
    "5. E_F + cls-T beats each of its parts": [_over("19-1", EF_CLS_T, EF, 1.5), _over("19-1", EF_CLS_T, CLS_T, 1.6)],
    "6. Freezing the encoder helps when classes come one at a time, and not when several do": [
        _over("19-1", EF, FINE_TUNING, 5.4),
        _over("15-1", EF, FINE_TUNING, 17.4),
        _over("15-5", EF, FINE_TUNING, -1.2),
    ],
    "7. With several classes at once, output distillation beats feature distillation": [_over("15-5", CLS_T, ENC, 5.3)],
    "8. Over several steps, keeping the features beats keeping the outputs alone": [
        _over("15-1", EF_CLS_T, CLS_T, 12.3),
        _over("15-1", ENC, CLS_T, 8.7),
    ],
    "9. The same classes in more steps end lower": [
        Difference("fine-tuning: 15-5 over 15-1", 11.2, Score("15-5", FINE_TUNING), Score("15-1", FINE_TUNING))
    ],
    "10. An old class suffers most when a look-alike arrives": [
        _fall("bus", "train", step=4, published=50.6),
        _fall("chair", "sofa", step=3, published=13.7),
    ],
}


def judge(runs_by_table: Mapping[str, Sequence[FinishedRun]]) -> list[Verdict]:
    """Returns a verdict on each difference that the finished runs can test.

    Runs are compared within a table. Two scenarios are compared across tables, if their runs share an M_0.
    """
    verdicts = []
    for claim, differences in CLAIMS.items():
        for difference in differences:
            samples = _samples(difference, runs_by_table)
            for table_number, values in samples:
                words = f"{difference.words} (Table {table_number})" if len(samples) > 1 else difference.words
                mean = statistics.fmean(values)
                error = statistics.stdev(values) / math.sqrt(len(values)) if len(values) > 1 else None
                verdicts.append(Verdict(claim, words, difference.published, mean, error, runs=len(values)))
    return verdicts


def _samples(
    difference: Difference, runs_by_table: Mapping[str, Sequence[FinishedRun]]
) -> list[tuple[str, list[float]]]:
    """Returns the number of each table that can test a difference, with the difference's value for each seed.

    Of several tables that would test it on the very same runs, only the first is returned.
    """
    samples = []
    seen = set()
    for table_number, pairs in _paired_runs(difference, runs_by_table):
        values = _values(difference, pairs)
        run_names = tuple((pair.first.name, pair.second.name) for pair in pairs)
        if values and run_names not in seen:
            seen.add(run_names)
            samples.append((table_number, values))
    return samples


def _paired_runs(
    difference: Difference, runs_by_table: Mapping[str, Sequence[FinishedRun]]
) -> Iterator[tuple[str, list[_Pair]]]:
    """Yields a table's number, and for each seed the two runs whose scores the difference compares."""
    is_across_scenarios = difference.first.scenario != difference.second.scenario
    for table_number, runs in runs_by_table.items():
        firsts = _whole_runs(difference.first, runs)
        tables_of_second = list(runs_by_table.values()) if is_across_scenarios else [runs]
        for other_runs in tables_of_second:
            seconds = _whole_runs(difference.second, other_runs)
            pairs = [_Pair(run, seconds[seed]) for seed, run in firsts.items() if seed in seconds]
            if is_across_scenarios:
                pairs = [pair for pair in pairs if _conditions(pair.first) == _conditions(pair.second)]
            yield table_number, pairs


def _whole_runs(score: Score, runs: Sequence[FinishedRun]) -> dict[int, FinishedRun]:
    """Returns by seed the independent runs that give a score. Of several from one M_0, only the lowest seed counts."""
    by_seed = collections.defaultdict(list)
    for run in runs:
        if _gives(run, score):
            by_seed[run.config["settings"]["seed"]].append(run)
    whole = {}
    bases = set()
    for seed, (run, *variants) in sorted(by_seed.items()):
        if variants:  # Such as the trials of a search. None of them is the paper's row.
            return {}
        base = run.config["settings"]["base"]
        if base is None or base not in bases:
            whole[seed] = run
        bases.add(base)
    return whole


def _gives(run: FinishedRun, score: Score) -> bool:
    """Returns whether a run is the score's method on the score's scenario, both as the paper defines them."""
    is_joint = score.method == JOINT
    method = FINE_TUNING if is_joint else score.method
    wanted = {
        "dataset": "voc",
        "scenario": "joint" if is_joint else score.scenario,
        "loss": [name for name in method.settings["loss"] if name != "none"],
        "freeze": method.settings["freeze"],
        "dec_branches": list(DEFAULTS["dec_branches"]),
    }
    wanted |= {name: DEFAULTS[name] for name in ("order", "protocol", "enc_blocks", "only_step_0")}
    return all(run.config["settings"][name] == value for name, value in wanted.items())


def _conditions(run: FinishedRun) -> list[object]:
    """Returns what runs of two scenarios must share to be compared: their M_0, their data and how they train."""
    inputs = [run.config["inputs"].get(name) for name in ("base", "pretrained", "data_dir")]
    setting_names = ("preset", "backbone", "steps_per_class", "incremental_lr", "holdout")
    return inputs + [run.config["settings"].get(name) for name in setting_names]


def _values(difference: Difference, pairs: Sequence[_Pair]) -> list[float]:
    """Returns the difference's value for each pair of runs in which both scores are defined."""
    values = []
    for pair in pairs:
        first = _read(pair.first, difference.first)
        second = _read(pair.second, difference.second)
        if first is not None and second is not None:
            values.append(first - second)
    return values


def _read(run: FinishedRun, score: Score) -> float | None:
    """Returns a score's value in a run, or None if it is undefined."""
    step = max(run.metrics) if score.step is None else score.step
    value = run.metrics[step][score.metric]
    return value if score.of_class is None else value.get(score.of_class)
