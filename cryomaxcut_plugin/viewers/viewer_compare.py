from __future__ import annotations

from typing import Any

import numpy as np
from pwem.viewers import EmPlotter
from pyworkflow.viewer import DESKTOP_TKINTER, Viewer

from cryomaxcut.report.view import colour
from cryomaxcut_plugin.protocols import ProtMaxCutCompare


class MaxCutCompareViewer(Viewer):
    """The confusion matrix, and the FSC between matched maps."""

    _label = "comparison"
    _targets = [ProtMaxCutCompare]
    _environments = [DESKTOP_TKINTER]

    def _visualize(self, protocol: ProtMaxCutCompare, **_: Any) -> list:
        record = protocol.comparison()
        if not record:
            return [self.infoMessage("The comparison has not finished.", "No result")]
        plotter, confusion = EmPlotter(figsize=(10, 4.2), windowTitle="Comparison"), np.array(record["confusion"])
        left, right = plotter.getFigure().subplots(1, 2)
        left.imshow(confusion, cmap="Blues", vmin=0)
        for (row, column), count in np.ndenumerate(confusion):
            left.text(
                column, row, f"{count:,}", ha="center", va="center", color="w" if count > confusion.max() / 2 else "k"
            )
        left.set_xticks(range(len(record["reference"])), record["reference"])
        left.set_yticks(range(len(record["found"])), record["found"])
        left.set(
            xlabel="Reference class",
            ylabel="Class",
            title=f"Precision {record['precision']:.3f}, adjusted Rand index {record['adjusted_rand_index']:.3f}",
        )
        for number, curve in enumerate(record["curves"], 1):
            right.plot(curve["frequencies"], curve["values"], color=colour(number), label=curve["label"])
        right.axhline(0.5, color="0.5", ls=":", label="0.5")
        right.set(xlabel="Frequency (1/Å)", ylabel="FSC", title="Matched maps", ylim=(-0.1, 1.05))
        right.legend()
        return [plotter]
