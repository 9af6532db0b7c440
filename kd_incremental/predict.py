"""Segments photos, in nested folders too.

  kd-incremental predict --model=parts --images=photos --output_dir=out
  kd-incremental predict --model=RUN/step_1 --images=photos --output_dir=prelabels --format=labelme

By default it writes NAME.png (a palette mask of class ids) and NAME_overlay.png for each, and legend.txt. The other
formats write a data set for a labelling tool. uncertainty.csv lists the photos, least certain first.
"""

from pathlib import Path

from kd_incremental.cli.command import Given, command
from kd_incremental.core.model_spec import find_model, is_learner_folder
from kd_incremental.devices.startup import start_tensorflow

_NEEDED = ("model", "images", "output_dir")


@command(__doc__, (*_NEEDED, "format", "probabilities"), required=_NEEDED)
def main(given: Given) -> None:
    path = given["model"] if is_learner_folder(given["model"]) else find_model(given["model"])
    output_dir = Path(given["output_dir"])
    start_tensorflow()
    from kd_incremental.inference.photo_files import find_photos, predict_files
    from kd_incremental.learner.learner import network_at

    photos = find_photos(Path(given["images"]), output_dir)
    format = given.get("format", "masks")
    for written in predict_files(network_at(path), photos, output_dir, format, given.get("probabilities", False)):
        print(written)


if __name__ == "__main__":
    raise SystemExit(main())
