"""Why TensorFlow sees no GPU, or cannot use one. Our quiet start-up hides the lines that say so."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import tensorflow as tf

from kd_incremental.core.errors import listing

_DRIVER_FILES = ("/proc/driver/nvidia/version", "/usr/lib/wsl/lib/libcuda.so")
_TELLING = re.compile(r"cuda|cudnn|cuinit|dlopen|dlerror|gpu|compute capability", re.IGNORECASE)


def has_nvidia_driver() -> bool:
    return bool(shutil.which("nvidia-smi")) or any(Path(file).exists() for file in _DRIVER_FILES)


def why_no_gpu() -> str | None:
    """TensorFlow's own reason for seeing no GPU. None if there is no driver, or if the user has hidden the GPUs."""
    if not has_nvidia_driver() or os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        return None
    # The log level is read once, at the import, so asking again takes a new process.
    loud = {**os.environ, "TF_CPP_MIN_LOG_LEVEL": "0", "TF_CPP_VMODULE": "dso_loader=2"}
    code = "import tensorflow as tf; tf.config.list_physical_devices('GPU')"
    said = subprocess.run([sys.executable, "-c", code], env=loud, capture_output=True, text=True, errors="replace")
    lines = [line.split("] ", 1)[-1][:300] for line in said.stderr.splitlines() if "Successfully" not in line]
    reasons = list(dict.fromkeys(filter(_TELLING.search, lines))) or ["(nothing; it may be a build for CPUs only)"]
    return (
        f"This machine has an NVIDIA driver, but TensorFlow sees no GPU. It says:{listing(reasons, 12)}\n"
        'Missing libraries come with the `gpu` extra: pip install ".[gpu]".'
    )


def gpus_without_kernels() -> str | None:
    """What to do if a GPU is newer than every kernel in this build of TensorFlow. Otherwise None."""
    # The wheels of 2.20 to 2.22 end at compute capability 9, and the last does not list its own.
    built = tf.sysconfig.get_build_info().get("cuda_compute_capabilities") or ["sm_90"]
    newest = max(int(re.sub(r"\D", "", name)) // 10 for name in built)
    details = map(tf.config.experimental.get_device_details, tf.config.list_physical_devices("GPU"))
    for gpu in details:
        major, minor = gpu.get("compute_capability") or (0, 0)
        if major > newest:
            return (
                f"{gpu.get('device_name', 'The GPU')} has compute capability {major}.{minor}, and TensorFlow "
                f"{tf.__version__} has kernels up to {newest}. The driver must compile them, which can take half an "
                "hour, and some may fail with CUDA_ERROR_INVALID_PTX. Install a TensorFlow that was built for this "
                "GPU, from source or in a container of NVIDIA's. Or set CUDA_CACHE_MAXSIZE=4294967296, so that the "
                "driver keeps what it compiles. CUDA_VISIBLE_DEVICES=-1 uses the CPU."
            )
    return None
