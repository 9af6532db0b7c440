"""`kd-incremental COMMAND`, which is `python -m kd_incremental.COMMAND`."""

import difflib
import importlib
import sys
from collections.abc import Sequence

import kd_incremental

COMMANDS = {
    "reproduce": "Run experiments, such as the paper's tables",
    "report": "Write tables and figures from finished runs",
    "train": "Train and score one of the paper's methods, or a later one",
    "splits": "Show what was read, and each step's images, without training",
    "evaluate": "Score a model",
    "check": "Check this machine before a long run",
    "convert": "Open a TensorFlow 1 checkpoint of the original",
    "learn": "Learn your own classes, round by round",
    "edit": "Show, rename, merge or forget such a model's classes, or undo a change",
    "predict": "Write masks and overlays for photos, or labels for a labelling tool",
    "export": "Write a SavedModel, an ONNX model or a LiteRT model",
    "caches": "List and remove prepared data",
    "benchmark": "Measure speed and memory",
}


def main(argv: Sequence[str] | None = None) -> int:
    name, *rest = list(sys.argv[1:] if argv is None else argv) or ["--help"]
    if name in COMMANDS:
        return importlib.import_module(f"kd_incremental.{name}").main(rest)
    if name == "--version":
        print(kd_incremental.__version__)
    elif name in ("--help", "-h", "help"):
        print("kd-incremental COMMAND [FLAGS]; each command has its own --help.\n")
        print("\n".join(f"  {command:11}{text}" for command, text in COMMANDS.items()))
    else:
        choices = ", ".join(difflib.get_close_matches(name, COMMANDS, 1) or COMMANDS)
        print(f"Error: {name!r} is not a command. Choose from: {choices}.", file=sys.stderr)
        return 2
    return 0


if __name__ == "__main__":
    sys.exit(main())
