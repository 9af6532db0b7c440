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
    """The mIoU of a method after a scenario's last step, unless the other fields say otherwise."""

    scenario: str
    method: Method
    metric: str = "miou"
    of_class: str | None = None
    step: int | None = None


class Difference(NamedTuple):
    words: str
    published: float
    """`first` less `second`, in the paper's tables."""
    first: Score
    second: Score


class Verdict(NamedTuple):
    claim: str
    difference: str
    published: float
    mean: float
    standard_error: float | None
    runs: int

    @property
    def word(self) -> str:
        has_published_sign = self.mean * self.published > 0
        if self.standard_error is None:
            return "one run, same sign" if has_published_sign else "one run, other sign"
        if abs(self.mean) <= 2 * self.standard_error:
            return "undecided"
        return "holds" if has_published_sign else "fails"


def _over(scenario: str, first: Method, second: Method, published: float) -> Difference:
    words = f"{scenario}: {first.label} over {'fine-tuning' if second == FINE_TUNING else second.label}"
    return Difference(words, published, Score(scenario, first), Score(scenario, second))


def _over_fine_tuning(scenario: str, *published: float) -> list[Difference]:
    methods = (CLS_T, ENC, DEC, SPKD_AVG)
    return [_over(scenario, method, FINE_TUNING, value) for method, value in zip(methods, published, strict=True)]


def _fall(old_class: str, look_alike: str, step: int, published: float) -> Difference:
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
        *_over_fine_tuning("19-1", 5.3, 6.5, 4.4, 5.5),
        *_over_fine_tuning("15-5", 10.4, 5.1, 8.5, 4.1),
        *_over_fine_tuning("15-1", 8.1, 16.8, 10.9, 12.2),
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
            tables_of_pairs: dict[tuple[tuple[str, str], ...], tuple[str, list[float]]] = {}
            for number, pairs in _paired_runs(difference, runs_by_table):
                values = _values(difference, pairs)
                names = tuple((first.name, second.name) for first, second in pairs)
                if values:
                    tables_of_pairs.setdefault(names, (number, values))
            for number, values in tables_of_pairs.values():
                words = difference.words + (f" (Table {number})" if len(tables_of_pairs) > 1 else "")
                error = statistics.stdev(values) / math.sqrt(len(values)) if len(values) > 1 else None
                verdicts.append(
                    Verdict(claim, words, difference.published, statistics.fmean(values), error, len(values))
                )
    return verdicts


def _paired_runs(
    difference: Difference, runs_by_table: Mapping[str, Sequence[FinishedRun]]
) -> Iterator[tuple[str, list[tuple[FinishedRun, FinishedRun]]]]:
    """Yields a table's number, and for each seed the two runs whose scores the difference compares."""
    is_across_scenarios = difference.first.scenario != difference.second.scenario
    for number, runs in runs_by_table.items():
        firsts = _whole_runs(difference.first, runs)
        for other_runs in runs_by_table.values() if is_across_scenarios else [runs]:
            seconds = _whole_runs(difference.second, other_runs)
            pairs = [(run, seconds[seed]) for seed, run in firsts.items() if seed in seconds]
            yield number, [pair for pair in pairs if not is_across_scenarios or _share_their_start(*pair)]


def _whole_runs(score: Score, runs: Sequence[FinishedRun]) -> dict[int, FinishedRun]:
    """Returns by seed the runs that give a score. Of several from one M_0, only the first is a whole run."""
    by_seed = collections.defaultdict(list)
    for run in runs:
        if _gives(run, score):
            by_seed[run.config["settings"]["seed"]].append(run)
    whole = {}
    bases = set()
    for seed, (run, *variants) in sorted(by_seed.items()):
        base = run.config["settings"]["base"]
        if variants:  # Such as the trials of a search. None of them is the paper's row.
            return {}
        if base is None or base not in bases:
            whole[seed] = run
        bases.add(base)
    return whole


def _gives(run: FinishedRun, score: Score) -> bool:
    """Whether a run is the paper's method on the paper's task."""
    method = FINE_TUNING if score.method == JOINT else score.method
    wanted = {name: DEFAULTS[name] for name in ("order", "protocol", "enc_blocks", "only_step_0")}
    wanted |= {"dataset": "voc", "scenario": "joint" if score.method == JOINT else score.scenario}
    wanted |= {"loss": [name for name in method.settings["loss"] if name != "none"]}
    wanted |= {"freeze": method.settings["freeze"], "dec_branches": list(DEFAULTS["dec_branches"])}
    return all(run.config["settings"][name] == value for name, value in wanted.items())


def _share_their_start(*runs: FinishedRun) -> bool:
    shared = ("preset", "backbone", "steps_per_class", "incremental_lr", "holdout")
    first, second = (
        [*map(run.config["inputs"].get, ("base", "pretrained", "data_dir")), *map(run.config["settings"].get, shared)]
        for run in runs
    )
    return first == second


def _values(difference: Difference, pairs: Sequence[tuple[FinishedRun, FinishedRun]]) -> list[float]:
    """Returns the difference for each pair of runs, unless a class that it needs was not measured."""
    scores = [(_read(first, difference.first), _read(second, difference.second)) for first, second in pairs]
    return [first - second for first, second in scores if first is not None and second is not None]


def _read(run: FinishedRun, score: Score) -> float | None:
    value = run.metrics[max(run.metrics) if score.step is None else score.step][score.metric]
    return value if score.of_class is None else value.get(score.of_class)
