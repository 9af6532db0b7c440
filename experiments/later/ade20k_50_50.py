"""MiB, PLOP, DKD and STAR on ADE20K 50-50, overlapped.

    make ade20k-50-50 DATA_DIR=...
    make ade20k-50-50 DATA_DIR=... FLAGS=--preset=dino    # only ridge on DINOv2, on a CPU

Published mIoU: 29.31 with MiB, 34.44 with STAR.
"""

from kd_incremental.experiment.design import DKD, EF_CLS_T, FINE_TUNING, JOINT, MIB, PLOP, RIDGE_ON_DINO, STAR, Setup
from kd_incremental.experiment.tables import final_scores

SETUP = Setup("ade20k", "50-50", protocol="overlapped", defaults={"preset": "later"})
METHODS = (FINE_TUNING, EF_CLS_T, MIB, PLOP, DKD, STAR, RIDGE_ON_DINO, JOINT)
TABLES = [final_scores("ade20k_50_50", SETUP, METHODS)]
