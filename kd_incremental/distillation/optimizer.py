"""The optimiser and the learning-rate schedule of the paper (Section 5.2)."""

from typing import Any

import keras
import tensorflow as tf

from kd_incremental.core.paper import FINAL_LR


@keras.saving.register_keras_serializable("kd_incremental")
class Momentum(keras.optimizers.Optimizer):
    """SGD with momentum by TensorFlow 1's rule, which the authors' code uses.

        accumulator = momentum * accumulator + gradient
        variable -= learning_rate * accumulator

    Keras's SGD folds the rate into the accumulator, which differs once the rate changes.

    Args:
        learning_rate: A number, or a Keras schedule.
        momentum: The share of the accumulator that each update keeps.
        **kwargs: The other arguments of `keras.optimizers.Optimizer`.
    """

    def __init__(self, learning_rate: Any, momentum: float = 0.9, **kwargs: Any) -> None:
        super().__init__(learning_rate=learning_rate, **kwargs)
        self.momentum = momentum

    def build(self, variables: list[keras.Variable]) -> None:
        """Creates an accumulator of zeros for each variable."""
        if not self.built:
            super().build(variables)
            self.accumulators = self.add_optimizer_variables(variables, "accumulator")

    def update_step(self, gradient: tf.Tensor, variable: tf.Variable, learning_rate: tf.Tensor) -> None:
        """Applies the rule to one variable and its accumulator, in place."""
        accumulator = self.accumulators[self._get_variable_index(variable)]
        tf.raw_ops.ResourceApplyMomentum(
            var=variable.handle,
            accum=accumulator.value.handle,
            lr=tf.cast(learning_rate, variable.dtype),
            grad=gradient,
            momentum=tf.constant(self.momentum, variable.dtype),
        )

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "momentum": self.momentum}


def polynomial_decay(start: float, updates: int) -> keras.optimizers.schedules.PolynomialDecay:
    """Builds the paper's schedule: a polynomial decay of power 0.9, down to `FINAL_LR`.

    Args:
        start: The rate of the first update. A rate below `FINAL_LR` stays as it is.
        updates: The number of updates that the decay spans.

    Returns:
        A Keras schedule, from an update's number to its rate.
    """
    end = min(FINAL_LR, start)
    return keras.optimizers.schedules.PolynomialDecay(start, updates, end, power=0.9)
