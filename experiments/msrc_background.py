"""MiB against fine-tuning and the paper's methods, when old classes are labelled as background.

    make msrc-background DATA_DIR=... FLAGS=--pretrained=...

It runs on the folder that `make_msrc_background.py` writes. About ten minutes on two CPU cores;
docs/results.md has the scores.
"""

from kd_incremental.experiment.design import MAIN_METHODS, MIB, Setup
from kd_incremental.experiment.tables import summary

SETUP = Setup("folder", "10-5", protocol="disjoint", defaults={"preset": "small"})
TABLES = [summary("background", "MSRC-v2 with a background, 10-5, disjoint", SETUP, (*MAIN_METHODS, MIB), joint=False)]
