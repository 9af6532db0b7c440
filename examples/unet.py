"""Adds two classes to a plain Keras U-Net, without its old training images: python examples/unet.py"""

import keras
import numpy as np
from keras import layers

import kd_incremental as kd


def squares(classes: list[int], count: int = 256) -> tuple[np.ndarray, np.ndarray]:
    """Stand-in data: noise with one square, whose colour gives its class."""
    images, labels = np.random.normal(0, 0.2, (count, 32, 32, 3)), np.zeros((count, 32, 32), int)
    for image, label, kind in zip(images, labels, np.random.choice(classes, count), strict=True):
        y, x = np.random.randint(0, 18, 2)
        image[y : y + 14, x : x + 14] += [(1, 0, 0), (0, 1, 0), (0, 0, 1), (-1, -1, 0)][kind - 1]
        label[y : y + 14, x : x + 14] = kind
    return images, labels


keras.utils.set_random_seed(0)
inputs = keras.Input((None, None, 3))
skip = layers.Conv2D(16, 3, padding="same", activation="relu")(inputs)
x = layers.Conv2D(32, 3, padding="same", activation="relu", name="bottleneck")(layers.MaxPooling2D()(skip))
x = layers.Conv2D(16, 3, padding="same", activation="relu")(layers.Concatenate()([layers.UpSampling2D()(x), skip]))
unet = keras.Model(inputs, layers.Conv2D(3, 1, activation="softmax")(x))
unet.compile("adam", "sparse_categorical_crossentropy")
unet.fit(*squares([1, 2]), batch_size=8, epochs=5, verbose=0)

teacher = kd.wrap(unet, features={"encoder": "bottleneck"})
student = teacher.grow(2)
trainer = kd.Distiller(student, teacher, [kd.FeatureLoss(weight=10), kd.OutputLoss(temperature=2, weight=4)])
trainer.compile("adam")
trainer.fit(*squares([3, 4]), batch_size=8, epochs=5, verbose=2, callbacks=[keras.callbacks.TerminateOnNaN()])

images, labels = squares([1, 2, 3, 4])
predicted = student.model.predict(images, verbose=0).argmax(-1)  # A plain Keras model again, with five classes.
print("Accuracy by class:", [round(float(np.mean(predicted[labels == kind] == kind)), 2) for kind in range(5)])
