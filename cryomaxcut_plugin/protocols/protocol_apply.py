from __future__ import annotations

from pathlib import Path
from typing import Any

from cryomaxcut.errors import InputError
from cryomaxcut.options import Options
from cryomaxcut_plugin.protocols.classify_form import define_apply_form
from cryomaxcut_plugin.protocols.protocol_classify import ProtMaxCutClassify3D


class ProtMaxCutApply(ProtMaxCutClassify3D):
    """Sorts new particles into the classes of a finished max-cut 3D classification, without a search.

    The classes keep their numbers. It warns if the particles hold something that the classes do not explain.
    """

    _label = "apply classes"

    def _defineParams(self, form: Any) -> None:
        define_apply_form(form)

    def _command(self) -> list[Any]:
        return ["apply", self._earlierResult()]

    def _mask(self) -> Any:
        return None

    def _references(self) -> list:
        return []

    def _earlierResult(self) -> Path | None:
        return self.inputClassification.get() and self.inputClassification.get().resultFolder()

    def options(self) -> Options:
        if not self._earlierResult():
            raise InputError("Choose the classification whose classes are to be applied.")
        return Options(applied_result=self._earlierResult(), **self._sharedOptions())
