"""What `--loss=ridge` asks of a run. The mathematics is in `ridge/`, and `training/ridge_step.py` calls it."""

from types import MappingProxyType

from kd_incremental.distillation.algorithm import Algorithm


class Ridge(Algorithm):
    """`--loss=ridge`: fits the last layer by least squares on fixed features, with no updates."""

    name = "ridge"
    requires = MappingProxyType({"head": "grow", "upsampling": "aligned"})
    stands_alone = True
    acts_in_first_step = True
    takes_updates = False
