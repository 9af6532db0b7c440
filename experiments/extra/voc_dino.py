"""The paper's claim at the paper's level of accuracy: its methods, MiB and ridge on a frozen DINOv2.

    make voc-dino DATA_DIR=...

Every row starts from one step 0, which least squares fits. docs/results.md has the scores.
"""

from kd_incremental.experiment.design import EF, EF_CLS_T, EF_MIB, RIDGE, Setup
from kd_incremental.experiment.tables import summary

METHODS = (EF, EF_CLS_T, EF_MIB, RIDGE)
SETUPS = {scenario: Setup("voc", scenario, defaults={"preset": "dino"}) for scenario in ("19-1", "15-1")}
TABLES = [summary("voc_dino", "VOC2012 on a frozen DINOv2", SETUPS, METHODS, joint=False)]
FIGURES = False
