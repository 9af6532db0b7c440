"""The paper's two ways to freeze the encoder: E_F and E_2LF."""

from kd_incremental.models.encoders.encoder import Encoder


def freeze(encoder: Encoder, scheme: str) -> None:
    """Makes some of an encoder's layers untrainable. A convolution's batch norm freezes with it.

    Args:
        encoder: The student's encoder.
        scheme: "encoder" freezes every layer (E_F), "first_two" the first two (E_2LF), and "none" nothing.
    """
    layers = encoder.in_order()
    frozen_by_scheme = {"none": [], "first_two": layers[:2], "encoder": layers}
    for layer in frozen_by_scheme[scheme]:
        layer.trainable = False
