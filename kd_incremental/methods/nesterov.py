"""The optimiser and schedule of the later methods' programs."""

from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

_MOMENTUM = 0.9


class Nesterov(keras.optimizers.Optimizer):
    """SGD with Nesterov momentum and weight decay, by PyTorch's rule.

        gradient += decay * variable
        velocity = 0.9 * velocity + gradient
        variable -= learning_rate * factor * (gradient + 0.9 * velocity)

    Args:
        learning_rate: A number, or a Keras schedule.
        factors: For each variable, the factor on its rate: a number, or an array with one for each index of its last
            axis. That lets a classifier's new classes learn faster than its old ones.
        decays: For each variable, its weight decay, in the same form.
    """

    def __init__(self, learning_rate: Any, factors: Sequence[Any], decays: Sequence[Any]) -> None:
        super().__init__(learning_rate=learning_rate)
        # For each variable, one array that holds its factor and then its decay, at the same shape.
        self._rules = tuple(
            np.array(np.broadcast_arrays(factor, decay), np.float32)
            for factor, decay in zip(factors, decays, strict=True)
        )

    def build(self, variables: list[keras.Variable]) -> None:
        """Creates a velocity of zeros for each variable."""
        if not self.built:
            super().build(variables)
            self.velocities = self.add_optimizer_variables(variables, "velocity")

    def update_step(self, gradient: tf.Tensor, variable: tf.Variable, learning_rate: tf.Tensor) -> None:
        """Applies the rule to one variable and its velocity, in place."""
        index = self._get_variable_index(variable)
        factor, decay = self._rules[index]
        velocity = self.velocities[index]
        rate = tf.cast(learning_rate, tf.float32) * factor
        gradient = tf.convert_to_tensor(gradient)
        if decay.any():
            gradient += decay * variable
        if factor.ndim > 0:  # TensorFlow's own operation takes only one rate for all of a variable.
            new_velocity = _MOMENTUM * velocity + gradient
            self.assign(velocity, new_velocity)
            self.assign_sub(variable, rate * (gradient + _MOMENTUM * new_velocity))
        else:
            tf.raw_ops.ResourceApplyMomentum(
                var=variable.handle,
                accum=velocity.value.handle,
                lr=rate,
                grad=gradient,
                momentum=_MOMENTUM,
                use_nesterov=True,
            )


class DecayToZero(keras.optimizers.schedules.LearningRateSchedule):
    """A polynomial decay to 0: update i has the rate start * (1 - i / updates) ** 0.9.

    Args:
        start: The rate of the first update, before any warm-up.
        updates: The number of updates that the decay spans.
        warmup: The share of those updates over which a further factor rises linearly from 0.001 to 1. It may be 0.
    """

    def __init__(self, start: float, updates: int, warmup: float) -> None:
        self.start = start
        self.updates = updates
        self.warmup = warmup

    def __call__(self, update: Any) -> tf.Tensor:
        """Returns the rate of the update with this number, counting from 0."""
        progress = tf.minimum(tf.cast(update, tf.float32) / self.updates, 1)
        warmup_factor = tf.minimum(0.001 + 0.999 * progress / self.warmup, 1) if self.warmup else 1
        return self.start * warmup_factor * (1 - progress) ** 0.9
