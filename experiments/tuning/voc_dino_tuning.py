"""The rates of the `dino` preset's methods with a frozen encoder, on held-out VOC photos.

    make voc-dino-tuning DATA_DIR=... FLAGS="--images_per_class=75 --feature_dir=features"

No test image is scored.
"""

from kd_incremental.experiment.design import EF, EF_CLS_T, EF_MIB, RIDGE, Method, Setup
from kd_incremental.experiment.tables import Table, summary


def trials(scenario: str, *methods: Method) -> Table:
    setup = Setup("voc", scenario, settings={"holdout": True}, defaults={"preset": "dino"})
    title = f"VOC2012 {scenario} on a frozen DINOv2, held-out images"
    return summary(f"tuning_voc_dino_{scenario.replace('-', '_')}", title, setup, [*methods, RIDGE], joint=False)


BOTH = [*map(EF.trial, (0.01, 0.03, 0.1)), *map(EF_CLS_T.trial, (0.03, 0.1, 0.3)), *map(EF_MIB.trial, (0.1, 0.3, 1))]
TABLES = [
    trials("19-1", *BOTH, EF_CLS_T.trial(1), EF_MIB.trial(0.03)),
    # MiB's authors take a lambda of 100 on 15-1.
    trials("15-1", *BOTH, EF_MIB.trial(3), EF_MIB.trial(0.03, 100), EF_MIB.trial(0.1, 100)),
]
FIGURES = False
