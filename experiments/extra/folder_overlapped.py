"""Ridge against MiB on a folder with VOC's 21 classes: overlapped 15-1, with the `small` preset.

make folder-overlapped DATA_DIR=... FLAGS="--pretrained=... --run_seeds=0,1,2"
"""

from kd_incremental.experiment.design import MIB, RIDGE, Setup
from kd_incremental.experiment.tables import summary

TUNED_MIB = MIB.variant(MIB.name, MIB.label, incremental_lr=1e-4)  # The best of tuning/folder_overlapped_tuning.py.
SETUP = Setup("folder", "15-1", protocol="overlapped", defaults={"preset": "small"})
TABLES = [summary("overlapped", "Overlapped 15-1", SETUP, (TUNED_MIB, RIDGE))]
FIGURES = False
