"""What distillation needs from a model."""

import keras
import tensorflow as tf

Features = dict[str, tf.Tensor]


class FeatureModel(keras.Model):
    """A segmentation model with named features. Calling it gives the feature "logits"."""

    num_classes: int
    """The classes learned. They are the first channels of the logits."""
    feature_names: tuple[str, ...]
    """The keys of what `features` returns."""
    class_features: tuple[str, ...] = ("logits",)
    """The features that have one channel for each class."""

    @property
    def output_channels(self) -> int:
        """The number of logits: `num_classes`, plus any that a full head holds in reserve for later classes."""
        return self.num_classes

    def features(self, images: tf.Tensor, training: bool = False) -> Features:
        """Runs the model and returns every feature. In a traced function, the unused ones cost nothing.

        Args:
            images: [batch, height, width, channels].
            training: Whether layers such as dropout and batch norm act as in training.

        Returns:
            The features by name. "logits" is float32 [batch, height, width, `output_channels`].
        """
        raise NotImplementedError

    def shares_frozen_encoder(self, other: "FeatureModel") -> bool:
        """Returns whether one encoder pass can serve both models. If so, both have `encoder` and `decode`."""
        return False

    def call(self, images: tf.Tensor, training: bool = False) -> tf.Tensor:
        """Returns the feature "logits" alone."""
        return self.features(images, training)["logits"]
