"""The later methods beside the paper's and ridge, on a folder with VOC's 21 classes: overlapped 15-5 and 15-1.

make folder-later DATA_DIR=... FLAGS="--pretrained=... --holdout"
python experiments/tuning/score_on_test.py checkpoints folder_later
"""

from kd_incremental.experiment.design import DKD, EF_CLS_T, FINE_TUNING, MIB, PLOP, RIDGE, STAR, Setup
from kd_incremental.experiment.tables import summary

METHODS = (FINE_TUNING, EF_CLS_T, MIB, PLOP, DKD, STAR, RIDGE)
SETUPS = [Setup("folder", name, protocol="overlapped", defaults={"preset": "small_later"}) for name in ("15-5", "15-1")]
TABLES = [summary(f"later_{setup.scenario}", f"Overlapped {setup.scenario}", setup, METHODS) for setup in SETUPS]
