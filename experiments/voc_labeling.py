"""Tables 16, 17 and 18: VOC2012, with old classes labelled as background.

    make voc-labeling DATA_DIR=...

199,000 updates: about 47 hours at the pace of the paper's GPU.
Published mIoU: at best 70.7, 65.9 and 56.7.
"""

from kd_incremental.experiment.design import MAIN_METHODS, Setup
from kd_incremental.experiment.tables import summary

TABLES = [
    summary(
        number, f"Incremental labeling on VOC2012 {scenario}", Setup("voc", scenario, protocol="disjoint"), MAIN_METHODS
    )
    for number, scenario in (("16", "19-1"), ("17", "10-10"), ("18", "10-1"))
]
