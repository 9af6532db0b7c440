"""Segments photos, in nested folders too.

  kd-incremental predict --model=parts --images=photos --output_dir=out
  kd-incremental predict --model=cracks --images=photos --output_dir=out --threshold=crack:0.3 --least_area=20
  kd-incremental predict --model=RUN/step_1 --images=photos --output_dir=prelabels --format=labelme

By default it writes NAME.png (a palette mask of class ids) and NAME_overlay.png for each, and legend.txt. The other
formats write a data set for a labelling tool. areas.csv gives each photo's area and number of objects by class.
uncertainty.csv lists the photos, least certain first.
"""

import dataclasses
import re
from pathlib import Path

from kd_incremental.cli.command import Given, command
from kd_incremental.core.classes import names_of
from kd_incremental.core.errors import InputError
from kd_incremental.core.imaging import Imaging
from kd_incremental.devices.startup import start_tensorflow
from kd_incremental.inference.decision import Decision
from kd_incremental.learner.stores import open_model

_NEEDED = ("model", "images", "output_dir")
_OPTIONS = ("format", "probabilities", "threshold", "least_area", "presence", "tile_size", "intensity", "bands")
_THRESHOLD = re.compile(r"(.+?):\s*(\d*\.?\d+)\s*(?:,|$)")  # A class's name may hold a comma or a colon.
_LEAST_TILE = 32


@command(__doc__, (*_NEEDED, *_OPTIONS), required=_NEEDED)
def main(given: Given) -> None:
    model = open_model(given["model"])
    thresholds = _thresholds(given.get("threshold", ""))
    decision = Decision.of(names_of(model.classes()), thresholds, given.get("least_area"))
    if given.get("tile_size", _LEAST_TILE) < _LEAST_TILE:
        raise InputError(f"--tile_size={given['tile_size']} must be at least {_LEAST_TILE}.")
    imaging = Imaging.checked(given.get("intensity"), given.get("bands"))
    start_tensorflow()
    from kd_incremental.inference.finding_photos import find_photos
    from kd_incremental.inference.photo_files import predict_files

    output_dir = Path(given["output_dir"])
    photos = find_photos(Path(given["images"]), output_dir)
    network = model.network()
    network.feature_cache = None  # Each photo comes once.
    intensity, bands = imaging.filled_from(network.spec.imaging)
    network.spec = dataclasses.replace(network.spec, intensity=intensity, bands=bands)
    if given.get("presence") is False:
        network.spec = dataclasses.replace(network.spec, presence_power=0.0)
    options = {name: given[name] for name in ("format", "probabilities", "tile_size") if name in given}
    for written in predict_files(network, photos, output_dir, decision=decision, **options):
        print(written)


def _thresholds(text: str) -> dict[str, float]:
    """Returns the probabilities of `--threshold`, by class name."""
    if _THRESHOLD.sub("", text):
        raise InputError(f"--threshold={text} must be written CLASS:P, as in --threshold=crack:0.3,rust:0.6.")
    return {name.strip(): float(value) for name, value in _THRESHOLD.findall(text)}


if __name__ == "__main__":
    raise SystemExit(main())
