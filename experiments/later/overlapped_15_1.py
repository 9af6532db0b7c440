"""MiB, PLOP, DKD and STAR on VOC2012 15-1, overlapped.

    make overlapped-15-1 DATA_DIR=...

Published mIoU: 29.29 with MiB, 72.90 with STAR.
"""

from kd_incremental.experiment.design import DKD, MIB, PLOP, STAR, Setup
from kd_incremental.experiment.tables import final_scores

SETUP = Setup("voc", "15-1", protocol="overlapped", defaults={"preset": "later"})
TABLES = [final_scores("overlapped_15_1", SETUP, (MIB, PLOP, DKD, STAR))]
