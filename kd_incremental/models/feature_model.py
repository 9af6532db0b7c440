"""What distillation needs from a model."""

import keras
import tensorflow as tf

Features = dict[str, tf.Tensor]


class FeatureModel(keras.Model):
    """A segmentation model with named features. Calling it gives the feature "logits"."""

    num_classes: int
    """The classes learned. They are the first channels of the logits."""
    feature_names: tuple[str, ...]
    class_features: tuple[str, ...] = ("logits",)
    """The features that have one channel for each class."""

    @property
    def output_channels(self) -> int:
        """`num_classes`, and any that a full head holds in reserve."""
        return self.num_classes

    def features(self, images: tf.Tensor, training: bool = False) -> Features:
        """Every feature. In a traced function, the unused ones cost nothing."""
        raise NotImplementedError

    def shares_frozen_encoder(self, other: "FeatureModel") -> bool:
        """Whether one encoder pass can serve both models. If so, both have `encoder` and `decode`."""
        return False

    def call(self, images: tf.Tensor, training: bool = False) -> tf.Tensor:
        return self.features(images, training)["logits"]
