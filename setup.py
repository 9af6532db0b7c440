import re
from pathlib import Path

from setuptools import find_packages, setup

HERE = Path(__file__).parent
TENSORFLOW = ">=2.22,<2.23"

setup(
    name="kd_incremental",
    version=re.findall(r'__version__ = "(.+)"', (HERE / "kd_incremental/__init__.py").read_text())[0],
    description="Knowledge distillation for incremental learning in semantic segmentation, in TensorFlow 2 and Keras",
    long_description=(HERE / "README.md").read_text(encoding="utf-8"),
    long_description_content_type="text/markdown",
    packages=find_packages(include=["kd_incremental*"]),
    entry_points={"console_scripts": ["kd-incremental = kd_incremental.__main__:main"]},
    python_requires=">=3.11",
    # The lower bounds are the versions that the tests ran on.
    install_requires=[
        f"tensorflow{TENSORFLOW}",
        f"tensorboard{TENSORFLOW}",
        "keras>=3.16,<3.17",
        "tensorflow-datasets>=4.9.10,<4.10",
        "array-record>=0.10,<1",
        "importlib-resources>=7.1,<8",  # tensorflow-datasets imports it without declaring it.
        "absl-py>=2.5,<3",
        "filelock>=4.6,<5",
        "h5py>=3.14,<4",
        "matplotlib>=3.11,<4",
        "ml-dtypes>=0.7,<1",
        "numpy>=2.4,<3",
        "pillow>=13,<14",
        "safetensors>=0.8,<1",
        "scipy>=1.17,<2",
        "tqdm>=4.66,<5",
    ],
    extras_require={
        # From 9.11 on, cuDNN drops Pascal and Volta (GTX 1080 Ti, V100).
        "gpu": [f"tensorflow[and-cuda]{TENSORFLOW}", "nvidia-cudnn-cu12<9.11"],
        "dev": [
            "hypothesis>=6.177,<7",
            "import-linter>=2.5,<3",
            "mypy>=2.5,<2.6",
            "pytest>=9.2,<10",
            "pytest-xdist>=3.9,<4",
            "ruff>=0.17,<0.18",
        ],
    },
)
