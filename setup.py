import re
from pathlib import Path

from setuptools import find_packages, setup

HERE = Path(__file__).parent
ONNX = ["tf2onnx>=1.17,<2", "onnxruntime>=1.20,<2"]
LITERT = ["ai-edge-litert>=2.0,<3"]  # To run a model. TensorFlow itself converts it.
HEIC = ["pillow-heif>=0.21.0,<2"]

setup(
    name="kd_incremental",
    version=re.findall(r'__version__ = "(.+)"', (HERE / "kd_incremental/__init__.py").read_text())[0],
    description="Knowledge distillation for incremental learning in semantic segmentation, in TensorFlow 2 and Keras",
    long_description=(HERE / "README.md").read_text(encoding="utf-8"),
    long_description_content_type="text/markdown",
    packages=find_packages(include=["kd_incremental*"]),
    entry_points={"console_scripts": ["kd-incremental = kd_incremental.__main__:main"]},
    python_requires=">=3.11",
    # `make test-lowest` runs the tests on these lower bounds. TensorFlow 2.19 needs a protobuf too old for TFDS.
    install_requires=[
        "tensorflow>=2.20.0,<3",
        "tensorboard>=2.20.0,<3",
        "keras>=3.10.0,<4",
        "tensorflow-datasets>=4.9.10,<5",
        "array-record>=0.7.2,<1",
        "imagecodecs>=2024.6.1",  # tifffile needs it for LZW and JPEG.
        "importlib-resources>=6.4.0",  # tensorflow-datasets imports it without declaring it.
        "absl-py>=2.1.0,<3",
        "contourpy>=1.2.1,<2",
        "defusedxml>=0.7.1,<1",
        "filelock>=3.16.1",
        "h5py>=3.11.0,<4",
        "huggingface-hub>=0.34.0,<3",
        "matplotlib>=3.9.2,<4",
        "ml-dtypes>=0.5.1,<1",
        "numpy>=1.26.4,<3",
        "pillow>=11.0.0",
        "pycocotools>=2.0.8,<3",
        "pyyaml>=6.0.1,<7",
        "requests>=2.32.3,<3",
        "safetensors>=0.4.5,<1",
        "scipy>=1.13.1,<2",
        "shapely>=2.0.6,<3",
        "tifffile>=2024.8.30",
        "tqdm>=4.66.5,<5",
    ],
    extras_require={
        "gpu": ["tensorflow[and-cuda]"],  # docs/performance.md has what Pascal and Volta cards need besides.
        "onnx": ONNX,
        "litert": LITERT,
        "heic": HEIC,
        "dev": [
            *ONNX,
            *LITERT,
            *HEIC,
            "hypothesis>=6.177,<7",
            "import-linter>=2.5,<3",
            "mypy>=2.5,<2.6",
            "opencv-python-headless>=4.10,<5",  # Its dnn module is the pickiest reader of our ONNX files.
            "pytest>=9.2,<10",
            "pytest-xdist>=3.9,<4",
            "ruff>=0.17,<0.18",
        ],
    },
)
