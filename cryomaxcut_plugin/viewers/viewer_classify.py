from __future__ import annotations

import os
import webbrowser
from functools import partial
from typing import Any, Callable

from matplotlib.animation import FuncAnimation
from pwem.viewers import Chimera, ChimeraView, EmPlotter
from pyworkflow.protocol import params
from pyworkflow.viewer import DESKTOP_TKINTER, ProtocolViewer

from cryomaxcut.io.folder import has_verdict
from cryomaxcut.report import part_figure
from cryomaxcut.report.chimerax import SCRIPT
from cryomaxcut.report.condition_figure import CONDITIONS, has_conditions
from cryomaxcut.report.figures import MASK, VIEWS
from cryomaxcut.report.landscape_figure import LANDSCAPE, has_landscape
from cryomaxcut.report.motion_figures import DISORDER, motion_views
from cryomaxcut.report.view import FRAME_MILLISECONDS, View
from cryomaxcut.report.wording import BORROWING
from cryomaxcut_plugin.protocols import ProtMaxCutClassify3D

_GROUPS = {
    "Maps": ("slices", "projections", "fsc", "local", "angles"),
    "Classes": ("gallery", "sizes", "probabilities"),
    "The cut": ("embedding", "weights", "spectrum", "objective"),
}
_MOTION_LABELS = {"animation": "Animation", "series": "Maps, step by step", "histogram": "Histogram of the coordinate"}


class MaxCutViewer(ProtocolViewer):
    """Shows the classes and the motions, and whether to trust them. It needs neither Java nor ChimeraX."""

    _label = "3D classification results"
    _targets = [ProtMaxCutClassify3D]
    _environments = [DESKTOP_TKINTER]

    def _defineParams(self, form: Any) -> None:
        form.addSection(label="Results")
        form.addParam(
            "verdict",
            params.LabelParam,
            label=self._headline(),
            important=True,
            help="The evidence and all warnings, in words.",
        )
        form.addParam("report", params.LabelParam, label="All figures, in a web browser")
        form.addParam("scipion", params.LabelParam, label="Classes and particles, in Scipion's viewer")
        form.addParam("filtered", params.LabelParam, label="Filtered maps, in Scipion's viewer", help=BORROWING)
        form.addParam(
            "chimera",
            params.LabelParam,
            label="Maps, in ChimeraX",
            help="The filtered maps, which borrow detail from each other, at one level; and all other maps.",
        )
        form.addParam("parts", params.LabelParam, label=part_figure.TITLE, help=part_figure.CAPTION)
        form.addParam("conditions", params.LabelParam, label=CONDITIONS.title, help=CONDITIONS.caption)
        form.addParam("landscape", params.LabelParam, label=LANDSCAPE.title, help=LANDSCAPE.caption)
        form.addParam("mask", params.LabelParam, label=MASK.title, help=MASK.caption)
        for title, names in _GROUPS.items():
            group = form.addGroup(title)
            for name in names:
                group.addParam(name, params.LabelParam, label=VIEWS[name].title, help=VIEWS[name].caption)
        form.addSection(label="Motions and disorder")
        group = form.addGroup("Motions")
        group.addParam("motion", params.IntParam, default=1, label="Motion", help="Its number; 1 is the strongest.")
        for name, view in motion_views(1).items():
            group.addParam(name, params.LabelParam, label=_MOTION_LABELS[name], help=view.caption)
        group.addParam("seriesInChimera", params.LabelParam, label="Maps, in ChimeraX")
        group.addParam("seriesInScipion", params.LabelParam, label="Maps, in Scipion's viewer")
        group.addParam("flex", params.LabelParam, label="Particles and coordinates, in Scipion's viewer")
        form.addParam("disorder", params.LabelParam, label="Where the density is disordered", help=DISORDER.caption)

    def _headline(self) -> str:
        results = self.protocol.results()
        if not results:
            return "No result yet"
        states, count = results.summary["evidence"]["supported_classes"], len(results.warnings)
        words = f"Evidence of {states} states" if states > 1 else "No evidence of states"
        if motions := len(results.motions):
            words = f"{words if states > 1 else 'One state'} and {motions} motion{'s' * (motions > 1)}"
        if parts := len(results.parts):
            words = f"{words if states > 1 or motions else 'One class'}; {parts} part{'s' * (parts > 1)}"
        words = words if has_verdict(results.summary) else "No verdict"
        return words + f" ({count} warning{'s' * (count > 1)})" * bool(count)

    def _getVisualizeDict(self) -> dict[str, Callable[..., list]]:
        shows: dict[str, Callable[[], list]] = {
            "verdict": self._verdict,
            "report": self._report,
            "scipion": partial(self._table, "outputClasses"),
            "filtered": self._filtered,
            "chimera": self._chimera,
            **{name: partial(self._figure, view) for name, view in VIEWS.items()},
            **{name: partial(self._of_motion, partial(self._motion_figure, name)) for name in _MOTION_LABELS},
            "seriesInChimera": partial(self._of_motion, self._series_in_chimera),
            "seriesInScipion": partial(self._of_motion, lambda number: self._table(f"outputMotion_{number:03d}")),
            "flex": partial(self._of_motion, lambda _: self._table("outputParticlesFlex")),
            "disorder": self._disorder,
            "parts": self._parts,
            "conditions": self._conditions,
            "landscape": self._landscape,
            "mask": self._mask,
        }
        return {name: partial(self._if_finished, show) for name, show in shows.items()}

    def _if_finished(self, show: Callable[[], list], _: str | None = None) -> list:
        return (
            show()
            if self.protocol.results()
            else [self.infoMessage("The run has not finished, so there is no result yet.", "No result")]
        )

    def _verdict(self) -> list:
        return [self.infoMessage("\n\n".join(self.protocol.results().lines()), "Result")]

    def _figure(self, view: View) -> list:
        results = self.protocol.results()
        plotter = EmPlotter(figsize=view.size(results), dpi=125, windowTitle=view.title)
        plotter.tightLayoutOn, figure = False, plotter.getFigure()
        if frames := view.draw(figure, results):
            # It runs for as long as something refers to it, and the window outlives the plotter.
            figure.animation = FuncAnimation(figure, lambda at: frames[at](), len(frames), interval=FRAME_MILLISECONDS)
        return [plotter]

    def _of_motion(self, show: Callable[[int], list]) -> list:
        count, number = len(self.protocol.results().motions), self.motion.get()
        if number in range(1, count + 1):
            return show(number)
        words = f"Choose a motion from 1 to {count}." if count else "This run found no motion."
        return [self.infoMessage(words, "No such motion")]

    def _motion_figure(self, name: str, number: int) -> list:
        return self._figure(motion_views(number)[name])

    def _series_in_chimera(self, number: int) -> list:
        return self._in_chimera([step["map"] for step in self.protocol.results().motions[number - 1]["steps"]])

    def _disorder(self) -> list:
        if self.protocol.results().summary["disorder"]:
            return self._figure(DISORDER)
        return [self.infoMessage("This run found no disorder.", "No disorder")]

    def _parts(self) -> list:
        if (results := self.protocol.results()).parts:
            return self._figure(part_figure.parts_view(results))
        return [self.infoMessage("This run found no part that comes and goes.", "No parts")]

    def _conditions(self) -> list:
        if has_conditions(self.protocol.results()):
            return self._figure(CONDITIONS)
        return [self.infoMessage("This run has no conditions, or no classes to compare them by.", "No conditions")]

    def _landscape(self) -> list:
        if has_landscape(self.protocol.results()):
            return self._figure(LANDSCAPE)
        return [self.infoMessage("Only the default method keeps one, and only if something varies.", "No landscape")]

    def _mask(self) -> list:
        if "mask" in self.protocol.results().diagnostics:
            return self._figure(MASK)
        return [self.infoMessage("This run had no focus mask, or kept no picture of it.", "No mask")]

    def _report(self) -> list:
        path = (self.protocol.resultFolder() / "report.html").resolve()
        return (
            []
            if webbrowser.open(path.as_uri())
            else [self.infoMessage(f"No web browser was found. The report is {path}", "Report")]
        )

    def _table(self, output: str) -> list:
        from pwem.viewers.mdviewer.viewer import MDView

        if not hasattr(self.protocol, output):
            words = "No particle reached the probability threshold, so there are no classes."
            return [self.infoMessage(words, "No classes")]
        return [MDView(getattr(self.protocol, output), self.protocol, self.getProject().port)]

    def _filtered(self) -> list:
        if self.protocol.results().has_finished_maps:
            return self._table("outputFilteredVolumes")
        return [self.infoMessage("This run is of an older version, which made no filtered maps.", "No filtered maps")]

    def _chimera(self) -> list:
        results = self.protocol.results()
        if SCRIPT in results.summary["files"]:
            return self._in_chimera([SCRIPT])
        others = [name for name in ("difference.mrc", "disorder.mrc") if name in results.summary["files"]]
        return self._in_chimera([*(entry["map"] for entry in results.classes), *others])

    def _in_chimera(self, names: list[str]) -> list:
        folder = self.protocol.resultFolder()
        if not os.path.exists(Chimera.getProgram() or ""):
            return [self.infoMessage(f"ChimeraX is not installed. The maps are in {folder.resolve()}", "ChimeraX")]
        return [ChimeraView([str(folder / name) for name in names])]
