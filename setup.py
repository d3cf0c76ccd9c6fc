import re
from pathlib import Path

from setuptools import find_packages, setup

HERE = Path(__file__).parent

setup(
    name="scipion-em-cryomaxcut",
    version=re.findall(r'__version__ = "(.+)"', (HERE / "cryomaxcut" / "version.py").read_text("utf-8"))[0],
    description="3D classification of cryo-EM particles by a maximum cut of the common-lines graph",
    long_description=(HERE / "README.md").read_text("utf-8"),
    long_description_content_type="text/markdown",
    license="GPL-3.0-only",
    keywords="scipion cryo-em electron-microscopy classification scipion-3.0",
    python_requires=">=3.8,<3.13",
    packages=find_packages(include=["cryomaxcut*"]),
    package_data={
        "cryomaxcut.kernels": ["*.cu"],
        "cryomaxcut.report": ["*.js"],
        "cryomaxcut_plugin": ["protocols.conf", "logo.png", "templates/*.json.template"],
    },
    install_requires=[
        # The plugin uses private names of these two, which a major version may change.
        "scipion-pyworkflow>=3.11,<4",
        "scipion-em>=3.11,<4",
        "numpy>=1.24",
        "scipy",
        "mrcfile",
        "matplotlib",
        "pillow>=9.1",
        "plotly>=5",
        "cvxpy>=1.4",
        "numba>=0.58",
        "llvmlite",
        "finufft>=2.2",
        "gemmi>=0.6",
        "threadpoolctl>=3",
        "pyyaml",
    ],
    extras_require={
        "mpi": ["mpi4py"],
        "gpu": ["cupy-cuda12x>=12.3,<14"],  # later ones need a numpy that Scipion does not allow
        "cryosparc": ["cryosparc-tools"],
        "demo": ["scipion-app<4"],
        "test": [
            "scipion-app<4",
            "scipion-em-relion<6",
            "mpi4py",
            "pytest",
            "pytest-xdist",
            "hypothesis",
            "h5py",
            "cryosparc-tools",
            "selenium",
            "ruff",
            "mypy",
            "import-linter<3",
            "types-PyYAML",
        ],
    },
    entry_points={
        "console_scripts": ["cryomaxcut = cryomaxcut.cli:main"],
        "pyworkflow.plugin": ["cryomaxcut_plugin = cryomaxcut_plugin"],
    },
)
