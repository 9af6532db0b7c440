"""Learns one round: new classes, more images, corrections or negatives. The first round starts the model.

  kd-incremental learn --model=parts --data_dir=monday.zip
  kd-incremental learn --model=parts --data_dir=friday.zip
  kd-incremental learn --model=cracks --data_dir=scribbles --strokes

The old images are never needed again. `edit --undo` takes a round back.
"""

from kd_incremental.cli.command import Given, command
from kd_incremental.data.config import READING_FLAGS
from kd_incremental.devices.startup import start_tensorflow

_STARTING = ("base", "working_size", "pretrained", "backbone")
_ROUND = ("labelled", "replace", "near_copies")


@command(__doc__, ("model", "data_dir", *_ROUND, *_STARTING, *READING_FLAGS), required=("model", "data_dir"))
def main(given: Given) -> None:
    from kd_incremental.learner.learner import Learner

    model = Learner(given.pop("model"), **{name: given.pop(name, None) for name in _STARTING})
    start_tensorflow()
    print(model.learn(given.pop("data_dir"), **given))


if __name__ == "__main__":
    raise SystemExit(main())
