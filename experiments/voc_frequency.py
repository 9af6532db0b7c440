"""Tables 2, 6 and 10: VOC2012, with the most frequent classes first.

    make voc-frequency DATA_DIR=...

182,000 updates: about 43 hours at the pace of the paper's GPU.
Published mIoU: at best 71.8, 64.4 and 61.7.
"""

from kd_incremental.experiment.design import MAIN_AND_E2LF, MAIN_METHODS, Setup
from kd_incremental.experiment.tables import per_class

TABLES = [
    per_class("2", Setup("voc", "19-1", order="frequency"), MAIN_AND_E2LF),
    per_class("6", Setup("voc", "10-5", order="frequency"), MAIN_METHODS),
    per_class("10", Setup("voc", "15-1", order="frequency"), MAIN_METHODS),
]
