"""MiB's rate for folder-overlapped, scored on held-out training images.

make folder-overlapped-tuning DATA_DIR=... FLAGS=--pretrained=...
"""

from kd_incremental.experiment.design import MIB, Setup
from kd_incremental.experiment.tables import summary

SETUP = Setup("folder", "15-1", protocol="overlapped", settings={"holdout": True}, defaults={"preset": "small"})
TRIALS = [MIB.trial(rate) for rate in (3e-5, 1e-4, 3e-4)]
TABLES = [summary("tuning_overlapped", "Overlapped 15-1, held-out images", SETUP, TRIALS, joint=False)]
FIGURES = False
