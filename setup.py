import re
from pathlib import Path

from setuptools import find_packages, setup

HERE = Path(__file__).parent

setup(
    name="scipion-em-cryomaxcut",
    version=re.findall(r'__version__ = "(.+)"', (HERE / "cryomaxcut" / "__init__.py").read_text("utf-8"))[0],
    description="3D classification of cryo-EM particles by a maximum cut of the common-lines graph",
    long_description=(HERE / "README.md").read_text("utf-8"),
    long_description_content_type="text/markdown",
    license="GPL-3.0-only",
    keywords="scipion cryo-em electron-microscopy classification scipion-3.0",
    python_requires=">=3.8,<3.13",
    packages=find_packages(include=["cryomaxcut*"]),
    package_data={
        "cryomaxcut.report": ["*.js"],
        "cryomaxcut_plugin": ["protocols.conf", "logo.png", "templates/*.json.template"],
    },
    install_requires=[
        "scipion-pyworkflow>=3.11",
        "scipion-em>=3.11",
        "numpy>=1.24",
        "scipy",
        "mrcfile",
        "matplotlib",
        "pillow>=9.1",
        "plotly>=5",
        "scikit-image",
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
        "cryosparc": ["cryosparc-tools"],
        "demo": ["scipion-app"],
        "test": [
            "scipion-app",
            "scipion-em-relion",
            "mpi4py",
            "pytest",
            "pytest-xdist",
            "hypothesis",
            "h5py",
            "cryosparc-tools",
            "selenium",
            "ruff",
            "mypy",
            "types-PyYAML",
        ],
    },
    entry_points={
        "console_scripts": ["cryomaxcut = cryomaxcut.cli:main"],
        "pyworkflow.plugin": ["cryomaxcut_plugin = cryomaxcut_plugin"],
    },
)
