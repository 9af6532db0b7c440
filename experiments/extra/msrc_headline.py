"""The headline figures: the paper's methods and ridge on MSRC-v2, with the `small` preset.

    make msrc-headline DATA_DIR=... FLAGS="--pretrained=... --run_seeds=0,1,2"

docs/results.md has the scores.
"""

from kd_incremental.experiment.design import EF_CLS_T, FINE_TUNING, MAIN_METHODS, RIDGE, Method, Setup
from kd_incremental.experiment.tables import summary


def tuned_for_19_1(method: Method) -> Method:
    """The best trial of tuning/msrc_19_1_tuning.py. The preset has those of the other two scenarios."""
    values = {"incremental_lr": 1e-4} if method == EF_CLS_T else {"incremental_lr": 3e-5, "steps_per_class": 150}
    return method.variant(method.name, method.label, **values)


METHODS = {
    "19-1": (*map(tuned_for_19_1, MAIN_METHODS), RIDGE),
    **dict.fromkeys(("15-5", "15-1"), (FINE_TUNING, EF_CLS_T, RIDGE)),
}
TABLES = [
    summary(f"headline_{name}", f"MSRC-v2 {name}", Setup("msrc", name, defaults={"preset": "small"}), rows, joint=False)
    for name, rows in METHODS.items()
]
FIGURES = False
