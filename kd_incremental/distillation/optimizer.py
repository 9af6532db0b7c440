"""The original's optimiser and schedule (Section 5.2)."""

from typing import Any

import keras
import tensorflow as tf

from kd_incremental.core.paper import FINAL_LR


@keras.saving.register_keras_serializable("kd_incremental")
class Momentum(keras.optimizers.Optimizer):
    """TensorFlow 1's rule: a = momentum * a + g; w -= lr * a.

    Keras's SGD folds the rate into the accumulator, which differs once the rate changes.
    """

    def __init__(self, learning_rate: Any, momentum: float = 0.9, **kwargs: Any) -> None:
        super().__init__(learning_rate=learning_rate, **kwargs)
        self.momentum = momentum

    def build(self, variables: list[keras.Variable]) -> None:
        if not self.built:
            super().build(variables)
            self.accumulators = self.add_optimizer_variables(variables, "accumulator")

    def update_step(self, gradient: tf.Tensor, variable: tf.Variable, learning_rate: tf.Tensor) -> None:
        tf.raw_ops.ResourceApplyMomentum(
            var=variable.handle,
            accum=self.accumulators[self._get_variable_index(variable)].value.handle,
            lr=tf.cast(learning_rate, variable.dtype),
            grad=gradient,
            momentum=tf.constant(self.momentum, variable.dtype),
        )

    def get_config(self) -> dict[str, Any]:
        return {**super().get_config(), "momentum": self.momentum}


def polynomial_decay(start: float, updates: int) -> keras.optimizers.schedules.PolynomialDecay:
    return keras.optimizers.schedules.PolynomialDecay(start, updates, min(FINAL_LR, start), power=0.9)
