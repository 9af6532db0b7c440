import dataclasses
import io
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import safetensors.numpy
from PIL import Image

from kd_incremental.core.classes import VOID_COLOR, numbered, voc_color
from kd_incremental.core.model_spec import ModelSpec
from kd_incremental.data.datasets import msrc
from kd_incremental.learner import networks
from kd_incremental.learner.scale import Scale
from kd_incremental.models.deeplab.model import DeepLab
from kd_incremental.models.encoders.dinov2 import DinoV2Small
from kd_incremental.models.encoders.encoder import build_encoder
from kd_incremental.models.keras_file import load_model
from kd_incremental.ridge.driver import statistics_of_step
from kd_incremental.ridge.spooled import SpooledImages
from tests.models import record_dinov2 as recorded

ROOT = Path(__file__).parents[1]
# Changes to `quick_flags` for DeepLab-v3 under the later methods' recipe.
LATER = {"recipe": "later", "crop_size": 17, "protocol": "overlapped", "distill_pixels": None, "base_lr": 1e-3}
PALETTE = np.array([*map(voc_color, range(255)), VOID_COLOR], np.uint8)


def relative_error(actual, expected):
    actual, expected = np.asarray(actual, np.float64), np.asarray(expected, np.float64)
    assert actual.shape == expected.shape
    return np.linalg.norm(actual - expected) / np.linalg.norm(expected)


def write_pair(folder, split, name, mask, image=None):
    """One image and its mask in a folder data set. By default the image shows its mask in the VOC colours."""
    mask = np.asarray(mask, np.uint8)
    for kind, pixels in (("images", PALETTE[mask] if image is None else image), ("masks", mask)):
        (folder / split / kind).mkdir(parents=True, exist_ok=True)
        Image.fromarray(pixels).save(folder / split / kind / f"{name}.png")


def block_mask(value, size=(24, 32), background=0):
    mask = np.full(size, background, np.uint8)
    mask[4:18, 6:22] = value
    mask[0, : 1 + value] = 255
    return mask


def write_folder(folder, names=("background", "cat", "dog", "bird"), copies=3, values=None):
    """A folder data set in which each image shows one class."""
    for split in ("train", "val"):
        for value in values or range(1, len(names)):
            for copy in range(copies):
                write_pair(folder, split, f"{value}_{copy}", np.roll(block_mask(value), 3 * copy, axis=1))
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "classes.txt").write_text("".join(f"{name}\n" for name in names), encoding="utf-8")
    return folder


def write_voc(folder):
    """VOC's layout, with a training and a validation image for each class. Returns VOC2012."""
    voc = folder / "VOCdevkit/VOC2012"
    for part in ("JPEGImages", "SegmentationClass", "ImageSets/Segmentation"):
        (voc / part).mkdir(parents=True)
    for split in ("train", "val"):
        for value in range(1, 21):
            Image.fromarray(PALETTE[block_mask(value)]).save(voc / f"JPEGImages/{split}_{value:02}.jpg")
            with_palette(block_mask(value), PALETTE).save(voc / f"SegmentationClass/{split}_{value:02}.png")
        (voc / f"ImageSets/Segmentation/{split}.txt").write_text("".join(f"{split}_{v:02}\n" for v in range(1, 21)))
    return voc


def write_msrc(folder):
    """MSRC-v2's layout, with an image of each class in each list."""
    root, lists = folder / "MSRC_ObjCategImageDatabase_v2", folder / "TextonBoostSplits"
    for part in (root / "Images", root / "GroundTruth", lists):
        part.mkdir(parents=True)
    colors = np.zeros((256, 3), np.uint8)
    colors[:21] = [item.color for item in msrc.CLASSES]
    for number, name in enumerate(("Train", "Validation", "Test")):
        for value in range(21):
            picture = Image.fromarray(colors[block_mask(value)])
            picture.save(root / f"Images/{value}_{number}_s.bmp")
            picture.save(root / f"GroundTruth/{value}_{number}_s_GT.bmp")
        (lists / f"{name}.txt").write_text("".join(f"{value}_{number}_s.bmp\n" for value in range(21)))
    return root


def with_palette(indices, palette):
    image = Image.fromarray(np.asarray(indices, np.uint8))
    image.putpalette(np.asarray(palette, np.uint8).tobytes())
    return image


def tiny_model(names=("background", "cat", "dog"), known=None, seed=0, backbone="tiny"):
    spec = ModelSpec(
        backbone=backbone,
        style="torchvision",
        output_stride=4 if backbone == "tiny" else 16,
        aspp_rates=(1, 2, 4, 6),
        channels=numbered(names),
        step_sizes=(known or len(names),),
    )
    model = DeepLab(spec)
    model.randomize(np.random.default_rng(seed))
    return model


def sums_of(model, pairs):
    images = SpooledImages(model.class_names, io.BytesIO())
    for pair in pairs:
        images.append(*pair)
    return statistics_of_step(model, images, (), None)


def random_batch(classes, count=4, size=17, seed=0):
    rng = np.random.default_rng(seed)
    labels = rng.choice([*range(classes), 255], (count, size, size)).astype(np.int32)
    return rng.uniform(0, 255, (count, size, size, 3)).astype(np.float32), labels


def quick_flags(data, output, **changes):
    """A run of a few updates on `write_folder`'s data. A change to None drops the flag."""
    flags = {"dataset": "folder", "data_dir": data, "output_dir": output, "preset": "tiny", "scenario": "2-1"}
    flags |= {"crop_size": 25, "batch_size": 4, "steps_per_class": 4}
    # Not the tuned values: a few updates must move the weights well beyond rounding.
    flags |= {"incremental_lr": 5e-3, "distill_pixels": "all"} | changes
    return [f"--{name}={value}" for name, value in flags.items() if value is not None]


def start_python(*arguments, env=None, **options):
    """Python in a process of its own, with its output captured."""
    env = {**os.environ, "PYTHONPATH": str(ROOT), **(env or {})}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, *map(str, arguments)], env=env, **pipes, **options)


def finish(process, status=0):
    """The standard output and error of a process that must end with `status`."""
    try:
        out, err = process.communicate(timeout=400)
    finally:
        process.kill()
    assert process.returncode == status, err
    return out, err


def weights_of(step):
    return np.concatenate([weight.ravel() for weight in load_model(step).get_weights()])


def metrics_of(step):
    return json.loads((step / "metrics.json").read_text())


def refusal(command, arguments, capsys):
    """The message of a command that must fail as a user's mistake, with nothing on standard output."""
    capsys.readouterr()
    assert command.main([*map(str, arguments)]) == 2
    out, err = capsys.readouterr()
    assert not out
    return err[err.index("Error: ") :]


def write_small_dino(folder, monkeypatch, width=recorded.WIDTH):
    """Makes the encoder as small as that of the recordings, and returns a file of random weights for it."""
    for name, value in (("channels", width), ("depth", recorded.DEPTH), ("trained_grid", recorded.GRID)):
        monkeypatch.setattr(DinoV2Small, name, value)
    encoder = build_encoder("dinov2_small", "torchvision", 14)
    shapes = {name: tuple(value.shape) for name, value in encoder.variables_by_name(None).items()}
    shapes = {name: (s[3], s[2], s[0], s[1]) if len(s) == 4 else s for name, s in shapes.items()}
    shapes["embeddings.mask_token"] = (1, width)
    safetensors.numpy.save_file({n: recorded.drawn(n, s) for n, s in shapes.items()}, folder / "dino.safetensors")
    return folder / "dino.safetensors"


DISCS = {"car": (215, 55, 55), "bike": (55, 185, 85), "truck": (55, 85, 215), "van": (215, 55, 115)}
DISCS["sign"] = (215, 55, 145)


def discs(seed, count, **values):
    """Pairs of a noisy photo with a disc of each named kind, and its mask of the given values."""
    rng, (rows, columns) = np.random.default_rng(seed), np.mgrid[:64, :64]
    pairs = []
    for _ in range(count):
        image, mask = rng.integers(75, 145, (64, 64, 3), np.uint8), np.zeros((64, 64), np.uint8)
        for (kind, value), place in zip(values.items(), rng.permutation(4), strict=False):
            y, x = 32 * np.array([place // 2, place % 2]) + rng.integers(13, 20, 2)
            inside = np.hypot(rows - y, columns - x) <= rng.uniform(8, 13)
            image[inside], mask[inside] = DISCS[kind] + rng.integers(-12, 13, 3), value
        pairs.append((image, mask))
    return pairs


def write_discs(folder, names, train, val=()):
    for split, pairs in (("train", train), ("val", val)):
        for number, (image, mask) in enumerate(pairs):
            write_pair(folder, split, f"{number}", mask, image)
    return write_folder(folder, names, copies=0)


def fresh_dino(weights, working_size, pixel_stage=1, backbone="dinov2_small"):
    """The network that `learn` starts; or, without a pixel stage, that of the `dino` preset."""
    network, _ = networks.fresh(backbone, Scale(working_size, min(working_size, 322), None), weights)
    return type(network)(dataclasses.replace(network.spec, pixel_stage=pixel_stage), network.encoder)
