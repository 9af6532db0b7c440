"""MiB, PLOP, DKD and STAR on VOC2012 15-5, overlapped.

    make overlapped-15-5 DATA_DIR=...

Published mIoU: 70.08 with MiB, 74.86 with STAR.
"""

from kd_incremental.experiment.design import DKD, MIB, PLOP, STAR, Setup
from kd_incremental.experiment.tables import final_scores

SETUP = Setup("voc", "15-5", protocol="overlapped", defaults={"preset": "later"})
TABLES = [final_scores("overlapped_15_5", SETUP, (MIB, PLOP, DKD, STAR))]
