"""Tables 12 and S1 to S4: VOC2012, from ImageNet weights against MSCOCO weights.

    make voc-pretraining DATA_DIR=...

398,000 updates: about 95 hours at the pace of the paper's GPU.
Published mIoU: ImageNet ends 0.6 to 3.7 points lower.
"""

from kd_incremental.experiment.design import MAIN_METHODS, Setup
from kd_incremental.experiment.tables import pretraining, summary

PAIRS = [(Setup("voc", scenario, imagenet=True), Setup("voc", scenario)) for scenario in ("19-1", "10-10", "10-1")]
TABLES = [
    pretraining("12", PAIRS, MAIN_METHODS, gaps=False),
    *(
        summary(f"S{number}", f"Pretraining on {coco.title}", {"ImageNet": imagenet, "MSCOCO": coco}, MAIN_METHODS)
        for number, (imagenet, coco) in enumerate(PAIRS, 1)
    ),
    pretraining("S4", PAIRS, MAIN_METHODS, gaps=True),
]
