"""Importing TensorFlow with our defaults."""

import contextlib
import gc
import logging
import os
import sys
import tempfile
from collections.abc import Iterator

_STDERR = 2  # The file descriptor, which native code writes to directly.


def start_tensorflow() -> None:
    """Imports TensorFlow with a command's defaults. Commands call it late, so that mistakes are answered at once."""
    if "tensorflow" in sys.modules:
        return
    os.environ["KERAS_BACKEND"] = "tensorflow"
    with _hidden_from_garbage_collector():
        import_tensorflow_quietly()
    import tensorflow as tf

    tf.config.experimental.enable_tensor_float_32_execution(False)  # The authors' code never had TF32.
    for gpu in tf.config.list_physical_devices("GPU"):
        tf.config.experimental.set_memory_growth(gpu, True)


def import_tensorflow_quietly() -> None:
    """Imports TensorFlow without its start-up log, unless it is loaded or TF_CPP_MIN_LOG_LEVEL asks for that log."""
    if "tensorflow" in sys.modules:
        return
    # oneDNN is off by default on some processors, but faster there too (see models/convolution.py). bfloat16 needs it.
    os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "1")
    # SciPy's idle threads spin for 2 ** this many cycles. The usual 26 takes cores from the encoder in ridge's pass.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "16")
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    quiet = os.environ["TF_CPP_MIN_LOG_LEVEL"] == "3"
    with _without_native_stderr() if quiet else contextlib.nullcontext():
        import tensorflow as tf

        tf.config.list_physical_devices("GPU")  # Without a driver, the first look for a GPU prints a CUDA error.
    if quiet:
        tf.get_logger().setLevel(logging.ERROR)
        logging.getLogger("absl").setLevel(logging.ERROR)


@contextlib.contextmanager
def _hidden_from_garbage_collector() -> Iterator[None]:
    """Keeps the garbage collector from ever scanning the objects that exist when the block ends.

    TensorFlow's modules hold so many that the scans would slow the import, each trace and the exit.
    """
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        if enabled:
            gc.enable()


@contextlib.contextmanager
def _without_native_stderr() -> Iterator[None]:
    """Silences the notices that TensorFlow's libraries print as they load, before any log level applies."""
    sys.stderr.flush()
    saved = os.dup(_STDERR)
    with tempfile.TemporaryFile() as sink:
        os.dup2(sink.fileno(), _STDERR)
        try:
            yield
        finally:
            os.dup2(saved, _STDERR)
            os.close(saved)
