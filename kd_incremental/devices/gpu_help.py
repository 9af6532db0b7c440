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
# The lines of TensorFlow's log that may say why it has no GPU.
_ABOUT_GPUS = re.compile(r"cuda|cudnn|cuinit|dlopen|dlerror|gpu|compute capability", re.IGNORECASE)


def has_nvidia_driver() -> bool:
    """Returns whether an NVIDIA driver seems to be installed, whatever TensorFlow makes of it."""
    return bool(shutil.which("nvidia-smi")) or any(Path(file).exists() for file in _DRIVER_FILES)


def why_no_gpu() -> str | None:
    """Returns a message with TensorFlow's reason for seeing no GPU; None without a driver, or if GPUs are hidden."""
    if not has_nvidia_driver() or os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1"):
        return None
    reasons = _gpu_log_lines() or ["(nothing; it may be a build for CPUs only)"]
    return (
        f"This machine has an NVIDIA driver, but TensorFlow sees no GPU. It says:{listing(reasons, 12)}\n"
        'Missing libraries come with the `gpu` extra: pip install ".[gpu]".'
    )


def _gpu_log_lines() -> list[str]:
    """Returns the distinct complaints about GPUs that TensorFlow logs when it looks for them."""
    # The log level is read once, at the import, so asking again takes a new process.
    verbose = {**os.environ, "TF_CPP_MIN_LOG_LEVEL": "0", "TF_CPP_VMODULE": "dso_loader=2"}
    code = "import tensorflow as tf; tf.config.list_physical_devices('GPU')"
    result = subprocess.run([sys.executable, "-c", code], env=verbose, capture_output=True, text=True, errors="replace")
    messages = []
    for line in result.stderr.splitlines():
        message = line.split("] ", 1)[-1][:300]  # Without the log's prefix of time and source file.
        if "Successfully" not in line and _ABOUT_GPUS.search(message) and message not in messages:
            messages.append(message)
    return messages


def gpus_without_kernels() -> str | None:
    """Returns advice if a GPU is newer than every kernel in this build of TensorFlow, and otherwise None."""
    # The wheels of 2.20 to 2.22 end at compute capability 9, and the last does not list its own.
    built_for = tf.sysconfig.get_build_info().get("cuda_compute_capabilities") or ["sm_90"]
    newest = max(_major_capability(name) for name in built_for)
    for device in tf.config.list_physical_devices("GPU"):
        gpu = tf.config.experimental.get_device_details(device)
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


def _major_capability(name: str) -> int:
    """Returns the major compute capability in a name from TensorFlow's build: 8 for "sm_86" or "compute_80"."""
    digits = re.sub(r"\D", "", name)
    return int(digits) // 10
