"""DINOv2's speed, beside the reference model in PyTorch and an export in ONNX Runtime, where those are installed."""

import importlib.util
import io
import json
import logging
import statistics
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import tensorflow as tf
from PIL import Image

from kd_incremental.benchmarks.timing import in_new_process, seconds
from kd_incremental.core.classes import numbered
from kd_incremental.core.parallel import cores
from kd_incremental.inference.finding_photos import find_photos
from kd_incremental.inference.photo_files import predict_files
from kd_incremental.inference.predictor import Predictor
from kd_incremental.learner import networks
from kd_incremental.learner.scale import Scale
from kd_incremental.models.network import Network
from kd_incremental.ridge.driver import statistics_of_step
from kd_incremental.ridge.spooled import SpooledImages

log = logging.getLogger(__name__)

_PHOTOS = 4
# Loads the reference model and encodes a folder of photos. It prints the seconds of each forward pass.
_TORCH = """
import json, pathlib, sys, time, numpy, PIL.Image, torch, transformers
model, times = transformers.Dinov2Model.from_pretrained("facebook/dinov2-small").eval(), []
for path in sorted(pathlib.Path(sys.argv[1]).glob("*.jpg")):
    pixels = torch.tensor(numpy.float32(PIL.Image.open(path).resize((448, 336))) / 255).permute(2, 0, 1)[None]
    start = time.perf_counter()
    with torch.inference_mode():
        model(pixels.contiguous())
    times.append(time.perf_counter() - start)
print(json.dumps(times))
"""


def run_torch(python: str, photos: Path) -> list[float] | None:
    """Returns the seconds of the reference model on each photo of a folder, or None if that Python cannot run it."""
    done = subprocess.run([python, "-c", _TORCH, str(photos)], capture_output=True, text=True)
    if done.returncode:
        log.warning(
            "%s cannot run the reference model. --torch_python names a Python with torch and transformers.", python
        )
    return None if done.returncode else json.loads(done.stdout)


def made_up_photo(seed: int, size: tuple[int, int] = (500, 375)) -> tuple[np.ndarray, np.ndarray]:
    """Returns smooth colours with some grain, and a mask of five classes that follows them."""
    rng = np.random.default_rng(seed)
    smooth = np.asarray(Image.fromarray(rng.integers(20, 230, (6, 8, 3), np.uint8)).resize(size))
    return smooth + rng.integers(0, 12, smooth.shape, np.uint8), smooth[..., 0] // 52


def _model(working_size: int) -> Network:
    """Returns the network that `learn` starts, with 21 classes and a random head."""
    encoder, _ = networks.fresh("dinov2_small", Scale(working_size, least_size=322, thin_at_side=None), None)
    encoder.feature_cache = None
    model = networks.with_head(encoder, numbered(map(str, range(21))))
    model.head.randomize(np.random.default_rng(0))
    return model


def measure_dino(rounds: int, torch_python: str) -> dict[str, Any]:
    """Returns the seconds for one more photo of 500 by 375 pixels. Each round runs every case once."""
    model = _model(448)
    pairs = [made_up_photo(seed) for seed in range(3 * _PHOTOS)]
    encode = model.encoder.image_function()
    fitted = tf.image.resize(pairs[0][0][None], (336, 448))
    with tempfile.TemporaryDirectory() as scratch:
        for number, (image, _) in enumerate(pairs):
            Image.fromarray(image).save(Path(scratch, f"{number}.jpg"))
        photos = [*find_photos(Path(scratch), Path(scratch, "out")).items()]
        output = Path(scratch, "out")

        def accumulate(number: int) -> None:
            images = SpooledImages(model.class_names, io.BytesIO())
            for image, labels in pairs[:number]:
                images.append(image[:336, :448], labels[:336, :448])
            statistics_of_step(model, images, unlabelled=(), base=None)

        cases: dict[str, Callable[[], float]] = {
            "encoder": lambda: statistics.median(seconds(lambda: encode(fitted)) for _ in range(_PHOTOS)),
            "predict": _one_more(lambda n: list(predict_files(model, dict(photos[:n]), output, "masks", False))),
            "ridge's pass": _one_more(accumulate),
            **_onnx_cases(model, pairs[0][0], Path(scratch)),
        }
        encode(fitted)
        times: dict[str, list[float]] = {}
        for _ in range(rounds):
            if forward := run_torch(torch_python, Path(scratch)):
                times.setdefault("PyTorch's forward pass", []).append(statistics.median(forward))
            for name, case in cases.items():
                times.setdefault(name, []).append(case())
    reference = times.get("PyTorch's forward pass")
    return {
        f"DINOv2, {name}": {"seconds": statistics.median(each)}
        | ({"times PyTorch's": statistics.median(np.divide(each, reference))} if reference else {})
        for name, each in times.items()
    }


def _one_more(action: Callable[[int], object]) -> Callable[[], float]:
    """Returns a function that times one more photo: many photos less a few, which leaves out what is done once."""
    action(1)
    return lambda: (seconds(lambda: action(3 * _PHOTOS)) - seconds(lambda: action(2))) / (3 * _PHOTOS - 2)


def _onnx_cases(model: Network, image: np.ndarray, folder: Path) -> dict[str, Callable[[], float]]:
    if not all(map(importlib.util.find_spec, ("tf2onnx", "onnxruntime"))):
        return {}
    import onnxruntime

    from kd_incremental.inference.exports import onnx

    def case(int8: bool) -> Callable[[], float]:
        onnx.write(model, folder / f"{int8}.onnx", int8)
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = cores()
        session = onnxruntime.InferenceSession(folder / f"{int8}.onnx", options)
        return lambda: statistics.median(
            seconds(lambda: session.run(None, {"images": image[None]})) for _ in range(_PHOTOS)
        )

    return {"ONNX Runtime": case(False), "ONNX Runtime, 8 bits": case(True)}


def predict_large(working_size: int) -> None:
    Predictor(_model(working_size))(made_up_photo(0, (6000, 4000))[0])


def measure_tiles() -> dict[str, Any]:
    """Measures a photo of 6,000 by 4,000 pixels and 21 classes: shrunk as usual, and whole, in tiles."""
    each = {size: in_new_process(predict_large, size)[1:] for size in (448, 6000)}
    return {
        f"DINOv2, 24 megapixels at {size}": {"seconds": time, "peak GB": peak} for size, (time, peak) in each.items()
    }
