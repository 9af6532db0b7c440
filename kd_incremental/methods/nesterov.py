"""The optimiser and schedule of the later methods' programs."""

from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf


class Nesterov(keras.optimizers.Optimizer):
    """PyTorch's rule: g += decay * w; v = 0.9 v + g; w -= rate * factor * (g + 0.9 v).

    `factors` and `decays` have an entry for each variable: a number, or one for each place on its last axis.
    """

    def __init__(self, learning_rate: Any, factors: Sequence[Any], decays: Sequence[Any]) -> None:
        super().__init__(learning_rate=learning_rate)
        self._rules = tuple(
            np.array(np.broadcast_arrays(*pair), np.float32) for pair in zip(factors, decays, strict=True)
        )

    def build(self, variables: list[keras.Variable]) -> None:
        if not self.built:
            super().build(variables)
            self.velocities = self.add_optimizer_variables(variables, "velocity")

    def update_step(self, gradient: tf.Tensor, variable: tf.Variable, learning_rate: tf.Tensor) -> None:
        index = self._get_variable_index(variable)
        factor, decay = self._rules[index]
        velocity = self.velocities[index]
        rate = tf.cast(learning_rate, tf.float32) * factor
        gradient = tf.convert_to_tensor(gradient)
        if decay.any():
            gradient += decay * variable
        if factor.ndim:  # TensorFlow's own operation takes one rate for all of a variable.
            moved = 0.9 * velocity + gradient
            self.assign(velocity, moved)
            self.assign_sub(variable, rate * (gradient + 0.9 * moved))
        else:
            tf.raw_ops.ResourceApplyMomentum(
                var=variable.handle,
                accum=velocity.value.handle,
                lr=rate,
                grad=gradient,
                momentum=0.9,
                use_nesterov=True,
            )


class DecayToZero(keras.optimizers.schedules.LearningRateSchedule):
    """start * (1 - i / updates) ** 0.9. Over the first `warmup` of the updates, a factor rises from 0.001 to 1."""

    def __init__(self, start: float, updates: int, warmup: float) -> None:
        self.start = start
        self.updates = updates
        self.warmup = warmup

    def __call__(self, update: Any) -> tf.Tensor:
        done = tf.minimum(tf.cast(update, tf.float32) / self.updates, 1)
        rise = tf.minimum(0.001 + 0.999 * done / self.warmup, 1) if self.warmup else 1
        return self.start * rise * (1 - done) ** 0.9
