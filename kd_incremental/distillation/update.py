"""One update as a traced function, on any number of devices and workers."""

from collections.abc import Callable
from typing import Any

import tensorflow as tf

from kd_incremental.distillation.distiller import Distiller

STOP = "(stop)"
"""The key under which an update returns the mean of the workers' stop flags."""


def trace_update(distiller: Distiller, strategy: tf.distribute.Strategy) -> Callable[..., dict[str, tf.Tensor]]:
    """Builds the function that takes one `train_step` on every replica.

    `Model.fit` would do, but fails on several workers (keras-team/keras issue 20585).

    Args:
        distiller: A compiled `Distiller`, made in the strategy's scope.
        strategy: The devices and workers to run on.

    Returns:
        A function `update(batch, stop=0.0)`. It returns the logs of that update alone, as scalars that are averaged
        over the replicas. `stop` is averaged with them and comes back under `STOP`. So a worker that was told to stop
        can tell all others, without a further exchange between them.
    """

    def step(batch: Any) -> dict[str, tf.Tensor]:
        distiller.reset_metrics()  # Otherwise the logs would be running means.
        return distiller.train_step(batch)

    replica_step = tf.function(step, jit_compile=True, autograph=False) if distiller.jit_compile else step

    @tf.function(autograph=False)
    def update(batch: Any, stop: Any = 0.0) -> dict[str, tf.Tensor]:
        log_names: list[str] = []  # They are known only once `stacked_logs` has been traced.

        @tf.autograph.experimental.do_not_convert
        def stacked_logs(replica_batch: Any, stop_flag: Any) -> tf.Tensor:
            """Takes a replica's step, and returns its logs as one vector, which a single reduction can average."""
            logs = {**replica_step(replica_batch), STOP: stop_flag}
            log_names[:] = logs.keys()
            return tf.stack(list(logs.values()))

        per_replica = strategy.run(stacked_logs, [batch, stop])
        means = strategy.reduce("MEAN", per_replica, axis=None)
        return dict(zip(log_names, tf.unstack(means, len(log_names)), strict=True))

    return update
