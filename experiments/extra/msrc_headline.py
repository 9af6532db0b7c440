"""The headline figures: fine-tuning, the paper's E_F + cls-T, and ridge, on MSRC-v2 with the `small` preset.

    make msrc-headline DATA_DIR=... FLAGS="--pretrained=... --run_seeds=0,1,2"

docs/results.md has the scores of 15-5 and 15-1.
"""

from kd_incremental.experiment.design import EF_CLS_T, FINE_TUNING, RIDGE, Setup
from kd_incremental.experiment.tables import summary

# The best trials of tuning/msrc_19_1_tuning.py. The preset has those of the other two scenarios.
TUNED_19_1 = (
    FINE_TUNING.variant(FINE_TUNING.name, FINE_TUNING.label, incremental_lr=3e-5, steps_per_class=150),
    EF_CLS_T.variant(EF_CLS_T.name, EF_CLS_T.label, incremental_lr=1e-4),
)
METHODS = {"19-1": (*TUNED_19_1, RIDGE), **dict.fromkeys(("15-5", "15-1"), (FINE_TUNING, EF_CLS_T, RIDGE))}
TABLES = [
    summary(f"headline_{name}", f"MSRC-v2 {name}", Setup("msrc", name, defaults={"preset": "small"}), rows, joint=False)
    for name, rows in METHODS.items()
]
FIGURES = False
