"""The rates for `msrc-background`, scored on held-out training images.

    make msrc-background-tuning DATA_DIR=... FLAGS=--pretrained=...

About 14 minutes on two CPU cores; README.md beside this file has the scores.
"""

from kd_incremental.experiment.design import DEC, EF_CLS_T, FINE_TUNING, MIB, Setup
from kd_incremental.experiment.tables import summary

RATES = {FINE_TUNING: (1e-5, 3e-5, 1e-4), EF_CLS_T: (1e-4, 3e-4), DEC: (1e-4, 3e-4), MIB: (1e-4, 3e-4)}
METHODS = [method.trial(rate) for method, rates in RATES.items() for rate in rates]
SETUP = Setup("folder", "10-5", protocol="disjoint", settings={"holdout": True}, defaults={"preset": "small"})
TABLES = [summary("background_tuning", "MSRC-v2 with a background, held-out images", SETUP, METHODS, joint=False)]
FIGURES = False
