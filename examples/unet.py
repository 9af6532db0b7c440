"""Adds two classes to a plain Keras U-Net, without its old training images: python examples/unet.py"""

import keras
import numpy as np
from keras import layers

import kd_incremental as kd


def squares(shown: list[int], labelled: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """Stand-in data: noise with four squares, whose colours give their classes."""
    kinds = np.kron(np.random.choice(shown, (256, 2, 2)), np.pad(np.ones((12, 12), int), 2))
    colors = np.array([(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1), (-1, -1, 0)])
    return colors[kinds] + np.random.normal(0, 0.2, (256, 32, 32, 3)), kinds * np.isin(kinds, labelled)


keras.utils.set_random_seed(0)
inputs = keras.Input((None, None, 3))
skip = layers.Conv2D(16, 3, padding="same", activation="relu")(inputs)
x = layers.Conv2D(32, 3, padding="same", activation="relu", name="bottleneck")(layers.MaxPooling2D()(skip))
x = layers.Conv2D(16, 3, padding="same", activation="relu")(layers.Concatenate()([layers.UpSampling2D()(x), skip]))
unet = keras.Model(inputs, layers.Conv2D(3, 1, activation="softmax")(x))
unet.compile("adam", "sparse_categorical_crossentropy")
unet.fit(*squares([1, 2], [1, 2]), batch_size=8, epochs=5, verbose=0)

teacher = kd.wrap(unet, features={"encoder": "bottleneck"})
student = teacher.grow(2, from_background=True)
trainer = kd.Distiller(student, teacher, [kd.MiBLoss(weight=1), kd.FeatureLoss(["encoder"], weight=0.1)])
trainer.compile("adam")
new_data = squares([1, 2, 3, 4], labelled=[3, 4])  # The old classes appear, but as background.
trainer.fit(*new_data, batch_size=8, epochs=5, verbose=2, callbacks=[keras.callbacks.TerminateOnNaN()])

images, labels = squares([1, 2, 3, 4], [1, 2, 3, 4])
predicted = student.model.predict(images, verbose=0).argmax(-1)  # A plain Keras model again, with five classes.
print("Accuracy by class:", [round(float(np.mean(predicted[labels == kind] == kind)), 2) for kind in range(5)])
