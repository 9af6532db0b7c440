"""MiB against fine-tuning and the paper's best methods, when old classes are labelled as background.

    make msrc-background DATA_DIR=... FLAGS=--pretrained=...

It runs on the folder that `make_msrc_background.py` writes. Under 15 minutes on two CPU cores;
docs/results.md has the scores.
"""

from kd_incremental.experiment.design import DEC, EF_CLS_T, FINE_TUNING, MIB, Setup
from kd_incremental.experiment.tables import summary

# The best rates of msrc_background_tuning.py. Fine-tuning's best learns no new class, so its runner-up is here too.
METHODS = (FINE_TUNING.trial(1e-5), FINE_TUNING.trial(3e-5), EF_CLS_T.trial(3e-4), DEC.trial(1e-4), MIB.trial(3e-4))
SETUP = Setup("folder", "10-5", protocol="disjoint", defaults={"preset": "small"})
TABLES = [summary("background", "MSRC-v2 with a background, 10-5, disjoint", SETUP, METHODS, joint=False)]
FIGURES = False
