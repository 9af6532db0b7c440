"""Tables 1 and S6: VOC2012, adding the last class.

    make voc-19-1 DATA_DIR=...

53,000 updates: about 13 hours at the pace of the paper's GPU.
Published mIoU: 65.1 fine-tuned, 72.0 with E_F + cls-T.
"""

from kd_incremental.experiment.design import (
    CLS,
    CLS_T,
    DEC,
    E2LF,
    E2LF_CLS_T,
    EF,
    EF_CLS_T,
    EF_DEC,
    ENC,
    FINE_TUNING,
    SPKD,
    SPKD_AVG,
    Setup,
)
from kd_incremental.experiment.tables import per_class

SETUP = Setup("voc", "19-1")
METHODS = (FINE_TUNING, EF, E2LF, CLS, CLS_T, EF_CLS_T, E2LF_CLS_T, ENC, DEC, EF_DEC, SPKD, SPKD_AVG)
ACCURACY_METHODS = (FINE_TUNING, CLS, CLS_T, EF, EF_CLS_T, E2LF_CLS_T, ENC, DEC, EF_DEC, SPKD, SPKD_AVG)
TABLES = [per_class("1", SETUP, METHODS), per_class("S6", SETUP, ACCURACY_METHODS, "accuracy")]
