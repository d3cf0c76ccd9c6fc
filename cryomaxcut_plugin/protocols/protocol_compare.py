from __future__ import annotations

import json
from enum import Enum
from pathlib import Path
from typing import Any

import numpy as np
from pwem.objects import FSC, SetOfFSCs
from pwem.protocols import ProtAnalysis3D
from pyworkflow.constants import BETA
from pyworkflow.object import Float
from pyworkflow.protocol import params

from cryomaxcut.errors import InputError
from cryomaxcut.io.atomic import replacing
from cryomaxcut_plugin import convert, running, sets


class Outputs(Enum):
    outputFSCs = SetOfFSCs
    outputPrecision = Float


class ProtMaxCutCompare(ProtAnalysis3D):
    """Compares two 3D classifications of the same particles: confusion matrix, precision, adjusted
    Rand index, and the FSC between the maps of matched classes."""

    _label = "compare classifications"
    _devStatus = BETA
    _possibleOutputs = Outputs

    def _defineParams(self, form: Any) -> None:
        form.addSection(label="Input")
        form.addParam(
            "inputClasses",
            params.PointerParam,
            pointerClass="SetOfClasses3D",
            important=True,
            label="Classes to judge",
            help="From any 3D classification, such as this plugin's or RELION's.",
        )
        form.addParam(
            "referenceClasses",
            params.PointerParam,
            pointerClass="SetOfClasses3D",
            important=True,
            label="Reference classes",
            help="The truth of a simulation, or another classification. Particles are paired by their ids. The FSC "
            "means something only if both sets of maps are in one frame.",
        )

    def _insertAllSteps(self) -> None:
        both = (self.inputClasses.get(), self.referenceClasses.get())
        fingerprint = running.fingerprint(
            None, [name for classes in both for name in classes.getFiles()], [c.getFileName() for c in both]
        )
        self._insertFunctionStep(self.compareStep, fingerprint, needsGPU=False)

    def compareStep(self, fingerprint: str) -> None:
        from cryomaxcut.analysis.agreement import compare

        running.forget_outputs(self)
        found, reference = (self._labels(pointer.get()) for pointer in (self.inputClasses, self.referenceClasses))
        shared = sorted(found.keys() & reference.keys())
        if not shared:
            raise InputError("The two classifications have no particle id in common.")
        agreement = compare(*(np.array([labels[identifier] for identifier in shared]) for labels in (found, reference)))
        curves = [curve for pair in agreement.matches if (curve := self._curve(*pair))]
        record = {
            **vars(agreement),
            "confusion": agreement.confusion.tolist(),
            "table": agreement.table(),
            "curves": curves,
            "shared": len(shared),
            "unpaired": len(found) + len(reference) - 2 * len(shared),
        }
        with replacing(Path(self._getExtraPath("comparison.json"))) as partial:
            partial.write_text(json.dumps(record, indent=1))
        created = {
            Outputs.outputPrecision.name: Float(agreement.precision),
            "outputAccuracy": Float(agreement.accuracy),
            "outputAdjustedRandIndex": Float(agreement.adjusted_rand_index),
        }
        if curves:
            created[Outputs.outputFSCs.name] = fscs = self._createSetOfFSCs()
            for curve in curves:
                fsc = FSC(objLabel=curve["label"])
                fsc.setData(curve["frequencies"], curve["values"])
                fscs.append(fsc)
        self._defineOutputs(**created)
        for pointer in (self.inputClasses, self.referenceClasses) if curves else ():
            self._defineSourceRelation(pointer, fscs)

    @staticmethod
    def _labels(classes: Any) -> dict[int, int]:
        return {
            identifier: item.getObjId()
            for item in classes
            if item.isEnabled()
            for identifier in sets.read_columns(item)["id"]
        }

    def _curve(self, found: int, reference: int) -> dict[str, Any] | None:
        from cryomaxcut.reconstruction.fsc import resolution_angstrom, shell_correlation

        items = (self.inputClasses.get()[found], self.referenceClasses.get()[reference])
        if not all(item.hasRepresentative() for item in items):
            return None
        first, second = (convert.read_volume(item.getRepresentative()) for item in items)
        if first.shape != second.shape or not np.isclose(
            items[0].getSamplingRate(), items[1].getSamplingRate(), rtol=1e-3
        ):
            return None
        values, box_angstrom = shell_correlation(first, second), len(first) * items[0].getSamplingRate()
        return {
            "label": f"Class {found} and reference {reference}",
            "values": values.round(4).tolist(),
            "frequencies": (np.arange(1, len(values) + 1) / box_angstrom).tolist(),
            "resolution_angstrom": resolution_angstrom(values, box_angstrom, 0.5),
        }

    def comparison(self) -> dict[str, Any] | None:
        return json.loads(Path(self._getExtraPath("comparison.json")).read_text()) if self.isFinished() else None

    def _summary(self) -> list[str]:
        record = self.comparison()
        if not record:
            return []
        lines = [
            f"Precision {record['precision']:.3f} (the least pure class), accuracy {record['accuracy']:.3f}, "
            "adjusted Rand "
            f"index {record['adjusted_rand_index']:.3f}, on {record['shared']:,} particles."
        ]
        lines += [
            f"Class {number} holds "
            + ", ".join(f"{count:,} of reference {other}" for other, count in zip(record["reference"], row))
            for number, row in zip(record["found"], record["confusion"])
        ]
        lines += [
            f"{curve['label']}: the maps agree to {curve['resolution_angstrom']:.1f} Å (FSC = 0.5)"
            for curve in record["curves"]
        ]
        if len(record["curves"]) < len(record["matches"]):
            lines.append("There is no FSC for maps that are missing, or differ in box or pixel size.")
        if record["unpaired"]:
            lines.append(f"{record['unpaired']:,} particles are in only one of the classifications, and were left out.")
        return lines

    def _methods(self) -> list[str]:
        return [
            "Classes were matched one to one for the largest overlap. Precision is the purity of the least "
            "pure class [Aizenbud2016]."
        ]

    def _citations(self) -> list[str]:
        return ["Aizenbud2016"]
