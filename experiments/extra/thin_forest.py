"""The baseline for `thin.py`: a random forest on multiscale features, as in ilastik.

    pip install scikit-image scikit-learn
    python experiments/extra/thin_forest.py DATA [DATA ...]

The threshold on its probability is chosen on a third of the training photos. The forest then learns from them all.
Strokes are a poor guide to a threshold, so it also prints the best score that any threshold gives on the test photos.
"""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from skimage.feature import multiscale_basic_features
from sklearn.ensemble import RandomForestClassifier

VOID = 255
PIXELS_A_CLASS = 1000
"""Drawn from each photo."""
THRESHOLDS = np.arange(0.3, 1, 0.025)

Photo = tuple[np.ndarray, np.ndarray]
"""The features [pixels, features] and the labels [pixels] of a photo's labelled pixels."""


def read(split: Path) -> list[Photo]:
    photos = []
    for file in sorted((split / "images").iterdir()):
        image = np.asarray(Image.open(file).convert("RGB"))
        labels = np.asarray(Image.open(split / f"masks/{file.stem}.png"))
        features = multiscale_basic_features(image, channel_axis=-1, sigma_min=0.5, sigma_max=8)
        photos.append((features[labels != VOID].astype(np.float32), labels[labels != VOID]))
    return photos


def fit(photos: Sequence[Photo]) -> Any:
    rng = np.random.default_rng(0)
    drawn = []
    for features, labels in photos:
        for value in (0, 1):
            places = rng.permutation(np.flatnonzero(labels == value))[:PIXELS_A_CLASS]
            drawn.append((features[places], labels[places]))
    features, labels = map(np.concatenate, zip(*drawn, strict=True))
    return RandomForestClassifier(50, min_samples_leaf=2, random_state=0).fit(features, labels)


def iou_by_threshold(forest: Any, photos: Sequence[Photo]) -> np.ndarray:
    probabilities = np.concatenate([forest.predict_proba(features)[:, 1] for features, _ in photos])
    is_object = np.concatenate([labels == 1 for _, labels in photos])
    predictions = (probabilities >= threshold for threshold in THRESHOLDS)
    return np.array([100 * np.sum(marked & is_object) / np.sum(marked | is_object) for marked in predictions])


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    for data in map(Path, sys.argv[1:]):
        train = read(data / "train")
        others = [photo for number, photo in enumerate(train) if number % 3]
        best = iou_by_threshold(fit(others), train[::3]).argmax()
        iou = iou_by_threshold(fit(train), read(data / "val"))
        print(f"{data.name}: IoU {iou[best]:.1f}, at the threshold {THRESHOLDS[best]:.3f}; at most {iou.max():.1f}.")
