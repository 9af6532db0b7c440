"""Table S5: VOC2012 10-1, distilling at several depths.

    make voc-multilayer DATA_DIR=...

112,000 updates: about 27 hours at the pace of the paper's GPU.
Published mIoU: from 41.4 (branch 4) to 55.3 (enc).
"""

from kd_incremental.experiment.design import DEC, EF, ENC, Setup
from kd_incremental.experiment.tables import summary

METHODS = (
    EF,
    ENC,
    DEC,
    ENC.variant("enc_all", "enc, five blocks", enc_blocks="all"),
    DEC.variant("dec_1", "dec, branch 1", dec_branches=(1,)),
    DEC.variant("dec_4", "dec, branch 4", dec_branches=(4,)),
    DEC.variant("dec_12", "dec, branches 1 and 2", dec_branches=(1, 2)),
    DEC.variant("dec_34", "dec, branches 3 and 4", dec_branches=(3, 4)),
)
TABLES = [summary("S5", "Multi-layer distillation on VOC2012 10-1", Setup("voc", "10-1"), METHODS)]
