"""Computing over the global batch from inside one replica. On a single device these are plain operations.

A replica is one device's copy of the model, and gets one part of the global batch. Each loss returns a value whose mean
over the replicas is the loss of the global batch.
"""

from __future__ import annotations

from kd_incremental.core.lazy import tf


def replica_count() -> int:
    """Returns the number of replicas under the current strategy, on all workers together."""
    return tf.distribute.get_strategy().num_replicas_in_sync


def replica_mean(value: tf.Tensor) -> tf.Tensor:
    """Returns the mean of every replica's `value`, element by element. Every replica must call it."""
    if replica_count() == 1:
        return value
    return tf.distribute.get_replica_context().all_reduce("MEAN", value)


def masked_mean(values: tf.Tensor, mask: tf.Tensor) -> tf.Tensor:
    """Returns the mean of `values` where `mask` holds, and 0 if it holds nowhere.

    The divisor is the replicas' mean count, so the replicas' results average to the mean over the global batch.
    """
    weights = tf.cast(mask, values.dtype)
    return tf.math.divide_no_nan(tf.reduce_sum(values * weights), replica_mean(tf.reduce_sum(weights)))


def global_batch(values: tf.Tensor) -> tf.Tensor:
    """Joins every replica's rows [batch, width] into [global batch, width]. Gradients flow back to each replica."""
    if replica_count() == 1:
        return values
    # Each replica pads its rows with zeros where the others' belong, and the padded matrices are summed.
    # all_gather would be simpler, but its gradient is registered for good and keeps the graph and its models alive.
    context = tf.distribute.get_replica_context()
    replica = context.replica_id_in_sync_group
    rows = values.shape[0]
    if rows is None:  # The last batch of `fit` may be dealt out unevenly.
        rows = tf.shape(values)[0]
        rows_by_replica = context.all_reduce("SUM", tf.one_hot(replica, replica_count()) * tf.cast(rows, tf.float32))
        rows_before = tf.cast(tf.reduce_sum(rows_by_replica[:replica]), tf.int32)
        rows_in_all = tf.cast(tf.reduce_sum(rows_by_replica), tf.int32)
        rows_after = rows_in_all - rows_before - rows
    else:
        rows_before = replica * rows
        rows_after = (replica_count() - 1 - replica) * rows
    return context.all_reduce("SUM", tf.pad(values, [[rows_before, rows_after], [0, 0]]))


def own_rows(values: tf.Tensor) -> tf.Tensor:
    """Returns this replica's rows of `values` [global batch, ...], which every replica has computed in full."""
    if replica_count() == 1:
        return values
    rows = tf.shape(values)[0] // replica_count()
    first = rows * tf.distribute.get_replica_context().replica_id_in_sync_group
    return values[first : first + rows]
