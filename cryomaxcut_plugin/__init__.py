"""Scipion's side of cryomaxcut. Scipion imports this in every process, so it loads no numerical code."""

from __future__ import annotations

import os

import pwem
from pyworkflow.utils import Environ

from cryomaxcut import __version__

__all__ = ["Plugin", "__version__"]

_logo = "logo.png"
_references = ["Aizenbud2016"]


class Plugin(pwem.Plugin):
    _url = "https://arxiv.org/abs/1609.01100"

    @classmethod
    def getEnviron(cls) -> Environ:
        environment = Environ(os.environ)
        # Open MPI would pin each rank, with all its threads, to a single core.
        environment.setdefault("OMPI_MCA_hwloc_base_binding_policy", "none")
        return environment
