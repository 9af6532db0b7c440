"""One update as a traced function, on any number of devices and workers."""

from collections.abc import Callable
from typing import Any

import tensorflow as tf

from kd_incremental.distillation.distiller import Distiller

STOP = "(stop)"
"""The key under which an update returns the mean of the workers' stop flags."""


def trace_update(distiller: Distiller, strategy: tf.distribute.Strategy) -> Callable[..., dict[str, tf.Tensor]]:
    """One `train_step` on every replica, returning that update's global losses.

    `Model.fit` would do, but fails on several workers (keras-team/keras issue 20585). A `stop` tensor is averaged
    with the losses, which tells every worker of a signal without a collective of its own.
    """

    def on_replica(batch: Any) -> dict[str, tf.Tensor]:
        distiller.reset_metrics()
        return distiller.train_step(batch)

    step = tf.function(on_replica, jit_compile=True, autograph=False) if distiller.jit_compile else on_replica

    @tf.function(autograph=False)
    def update(batch: Any, stop: Any = 0.0) -> dict[str, tf.Tensor]:
        names: list[str] = []

        @tf.autograph.experimental.do_not_convert
        def stacked(part: Any, flag: Any) -> tf.Tensor:
            logs = {**step(part), STOP: flag}
            names[:] = logs
            return tf.stack(list(logs.values()))

        means = strategy.reduce("MEAN", strategy.run(stacked, [batch, stop]), axis=None)
        return dict(zip(names, tf.unstack(means, len(names)), strict=True))

    return update
