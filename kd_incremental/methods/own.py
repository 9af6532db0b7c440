"""A researcher's own `Loss`, as a method that a run can take."""

import copy
import re

from kd_incremental.core.errors import InputError
from kd_incremental.distillation.algorithm import Algorithm, Settings
from kd_incremental.distillation.loss import Loss


class OwnLoss(Algorithm):
    """Adds `loss` to the cross-entropy in every step after the first. Its name and its weight are the loss's.

    Raises:
        InputError: If `loss` is not an initialised `Loss`, or its name cannot be part of a folder's.
    """

    def __init__(self, loss: object) -> None:
        if not isinstance(loss, Loss):
            is_loss_class = isinstance(loss, type) and issubclass(loss, Loss)
            hint = " Make an instance of it." if is_loss_class else ""
            raise InputError(f"A row's loss is a name, such as 'cls_t', or a kd.Loss; received {loss!r}.{hint}")
        if not hasattr(loss, "features"):
            raise InputError(f"{type(loss).__name__}.__init__ must call super().__init__(features).")
        if not re.fullmatch(r"\w[\w.-]*", loss.name):
            raise InputError(f"A loss's name becomes part of a folder's, so {loss.name!r} cannot be one.")
        self.loss = loss
        self.name = loss.name
        self.weight = float(loss.weight)

    def losses(self, weight: float, settings: Settings) -> list[Loss]:
        """Returns a copy of the loss with the run's weight. Other runs may share the original."""
        weighted = copy.copy(self.loss)
        weighted.weight = weight
        return [weighted]
