from __future__ import annotations

from typing import Any

from pyworkflow.gui import dialog
from pyworkflow.wizard import Wizard

from .protocols import ProtMaxCutClassify3D


class MaxCutEstimateWizard(Wizard):
    """Says how long the classification will take, and in how much memory."""

    _targets = [(ProtMaxCutClassify3D, ["showEstimate"])]

    def show(self, form: Any, *_: Any) -> None:
        dialog.showInfo("Expected time and memory", form.protocol.estimate(), form.root)
