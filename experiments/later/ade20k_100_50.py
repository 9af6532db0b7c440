"""MiB, PLOP, DKD and STAR on ADE20K 100-50, overlapped.

    make ade20k-100-50 DATA_DIR=...
    make ade20k-100-50 DATA_DIR=... FLAGS=--preset=dino    # only ridge on DINOv2, on a CPU

Published mIoU: 32.79 with MiB, 36.39 with STAR.
"""

from kd_incremental.experiment.design import DKD, MIB, PLOP, RIDGE_ON_DINO, STAR, Setup
from kd_incremental.experiment.tables import final_scores

SETUP = Setup("ade20k", "100-50", protocol="overlapped", defaults={"preset": "later"})
TABLES = [final_scores("ade20k_100_50", SETUP, (MIB, PLOP, DKD, STAR, RIDGE_ON_DINO))]
