from __future__ import annotations

import importlib.util
import os
import re
from dataclasses import replace
from enum import Enum
from itertools import product
from pathlib import Path
from typing import Any

from pwem.objects import (
    SetOfClasses2D,
    SetOfClasses3D,
    SetOfFSCs,
    SetOfParticles,
    SetOfParticlesFlex,
    SetOfVolumes,
    Volume,
    VolumeMask,
)
from pwem.protocols import ProtClassify3D
from pyworkflow.constants import BETA

from cryomaxcut.errors import InputError
from cryomaxcut.imaging.symmetry import operators
from cryomaxcut.io.folder import withdraw_result
from cryomaxcut.io.locating import plain_name
from cryomaxcut.options import Options
from cryomaxcut.report.results import Results
from cryomaxcut.report.supplement import methods_paragraph
from cryomaxcut.runtime import resources
from cryomaxcut.runtime.launch import GPU_HINT, MPI_HINT
from cryomaxcut.runtime.machine import machine_memory
from cryomaxcut.runtime.progress import duration
from cryomaxcut_plugin import convert, provenance, running
from cryomaxcut_plugin.class_outputs import OutputMaker
from cryomaxcut_plugin.protocols.classify_form import PAPER, define_form
from cryomaxcut_plugin.running import flags_of

_WORTH_A_WARNING_SECONDS = 600
_LONGEST_NAME = 40  # characters of a condition
_HELICAL = "These are helical segments, and only single particles are supported."
# The arguments with which Scipion makes a protocol that it then fills from a project, and from a workflow.
_LOADING: tuple[set[str], ...] = (set(), {"project", "objLabel", "objComment"})
# What a run or a workflow did that was saved without these choices.
_BEFORE_THE_CHOICES = {"leaveOutJunk": False, "imposeSymmetry": True, "symmetryGroup": "c1"}


class Outputs(Enum):
    outputClasses = SetOfClasses3D
    outputVolumes = SetOfVolumes
    outputParticles_001 = SetOfParticles
    outputJunk = SetOfParticles
    outputParticlesFlex = SetOfParticlesFlex
    outputPart_001 = SetOfVolumes
    outputMotion_001 = SetOfVolumes
    outputFilteredVolumes = SetOfVolumes
    outputSharpenedVolumes = SetOfVolumes
    outputLocalResolution = SetOfVolumes
    outputMask_001 = VolumeMask
    outputFSCs = SetOfFSCs
    outputSubunits = SetOfParticles


class ProtMaxCutClassify3D(ProtClassify3D):
    """Sorts particles into structural states by a maximum cut of their common-lines graph.

    It needs no reference map, and says whether there is evidence for the classes that it finds.
    """

    _label = "3D classification"
    _devStatus = BETA
    _possibleOutputs = Outputs

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs, **(_BEFORE_THE_CHOICES if set(kwargs) in _LOADING else {}))
        if "autoClasses" not in kwargs and hasattr(self, "autoClasses"):
            _let_a_given_number_count(self.autoClasses, self.numberOfClasses, bool(kwargs.get("numberOfClasses")))

    def _defineParams(self, form: Any) -> None:
        define_form(form)

    def copy(self, other: Any, *args: Any, **kwargs: Any) -> Any:
        # The project updates itself from a run by copying, and would keep classes that Continue has dropped.
        if self.mapper and self.hasObjId() and other.getObjId() == self.getObjId():
            for name, output in list(self.iterOutputAttributes()):
                if not hasattr(other, name):
                    self.deleteOutput(output)
        return super().copy(other, *args, **kwargs)

    # Steps

    def _insertAllSteps(self) -> None:
        mask, earlier = self._mask(), self._earlierResult()
        sources = self._sources()
        names = list(sources) if len(sources) > 1 else []  # which name the tables, and follow the runs' labels
        of_input = "+".join([*map(_fingerprint_of_set, sources.values()), *names])
        options = replace(self.options(), threads=None, gpu=False, memory_gb=None, scratch=None)
        settings, maps = (of_input, options, mask and mask.getSamplingRate()), self._references()
        of_run = running.fingerprint(
            (*settings, *((volume.getSamplingRate(), volume.getIndex()) for volume in maps)),
            [volume.getFileName() for volume in (mask, *maps) if volume] + [f"{earlier}/summary.json"] * bool(earlier),
        )
        self._insertFunctionStep(self.convertInputStep, of_input, needsGPU=False)
        self._insertFunctionStep(self.classifyStep, of_run, needsGPU=bool(self.usesGpu()))
        self._insertFunctionStep(self.createOutputStep, of_run + "+junk" * self.leaveOutJunk.get(), needsGPU=False)

    def convertInputStep(self, fingerprint: str) -> str:
        self._forgetResults()
        if provenance.is_helical(self):  # a scheduled run was checked before it had an input
            raise InputError(_HELICAL)
        for name, source in self._sources().items():
            convert.write_input(source, self._inputStar(name))
        return str(self._inputStar(next(iter(self._sources()))))

    def classifyStep(self, fingerprint: str) -> str:
        self._forgetResults()
        options = self.options()
        if options.mask:
            convert.export_mask(self._mask(), options.mask)
        for volume, path in zip(self._references(), options.references):
            convert.export_volume(volume, path)
        inputs, summary = map(self._inputStar, self._sources()), self.resultFolder() / "summary.json"
        running.run_command(self, [*self._command(), *inputs, "-o", summary.parent, *flags_of(options)], summary)
        return str(summary)

    def _command(self) -> list[Any]:
        return ["classify"]

    def createOutputStep(self, fingerprint: str) -> None:
        running.forget_outputs(self)
        maker = OutputMaker(self, Results.load(self.resultFolder()), self._sources(), self._images())
        created = maker.all_outputs(self.leaveOutJunk.get())
        self._defineOutputs(**created)
        for pointer, output in product(self._pointers(), created.values()):
            self._defineSourceRelation(pointer, output)

    def _forgetResults(self) -> None:
        running.forget_outputs(self)
        withdraw_result(self.resultFolder())

    # What the form means

    def resultFolder(self) -> Path:
        return Path(self._getExtraPath("result"))

    def _inputStar(self, name: str = "input") -> Path:
        return Path(self._getExtraPath(f"{name}.star"))

    def _pointers(self) -> list[Any]:
        return [self.inputParticles, *(pointer for pointer in self.otherConditions if pointer.get() is not None)]

    def _sources(self) -> dict[str, Any]:
        """The input sets. Several are named for the runs that made them, and these are the conditions' names."""
        pointers = self._pointers()
        if len(pointers) == 1:
            return {"input": self.inputParticles.get()}
        labels = [pointer.getObjValue().getObjLabel() or "" for pointer in pointers]
        names = [re.sub(r"[^A-Za-z0-9+-]+", "_", label).strip("_")[:_LONGEST_NAME] for label in labels]
        if not all(names) or len({name.lower() for name in names}) < len(names):
            names = [f"condition{number}" for number in range(1, len(names) + 1)]
        return {name: pointer.get() for name, pointer in zip(names, pointers)}

    def _images(self) -> SetOfParticles:
        return _images_of(self.inputParticles.get())

    def _earlierResult(self) -> Path | None:
        earlier = None if self.method == PAPER else self.focusClassification.get()
        return earlier.resultFolder() if earlier else None

    def _mask(self) -> Any:
        return None if self.method == PAPER else self.focusMask.get()

    def _references(self) -> list[Volume]:
        given = None if self.method == PAPER else self.referenceVolumes.get()
        if isinstance(given, SetOfVolumes):
            return [volume.clone() for volume in given if volume.isEnabled()]
        return [] if given is None else [given]

    def _hasAngles(self) -> bool:
        source = self.inputParticles.get()
        return not isinstance(source, SetOfClasses2D) and source.hasAlignmentProj() and not self.abInitio.get()

    def options(self) -> Options:
        paper, numbers = self.method == PAPER, (self.numberOfClasses, self.randomSeed, self.iterations, self.tolerance)
        if any(number.get() is None for number in numbers):
            raise InputError("The number of classes, the seed, the iterations and the tolerance need a value.")
        return Options(
            classes="auto" if self.autoClasses.get() and not paper else self.numberOfClasses.get(),
            method="paper" if paper else "residual",
            seed=self.randomSeed.get(),
            mask=Path(self._getExtraPath("mask.mrc")) if self._mask() else None,
            symmetry=self.symmetryGroup.get() or "auto",
            impose_symmetry=self.imposeSymmetry.get(),
            solver="exact" if self.exactSolver.get() else "low-rank",
            resolution_angstrom=self.resolution.get(),
            map_pixel_angstrom=self.mapPixel.get(),
            max_shift_angstrom=self.maxShift.get(),
            iterations=self.iterations.get(),
            tolerance=self.tolerance.get(),
            equal_pull=not self.unequalClasses.get(),
            scratch=Path(self.scratchDir.get()) if self.scratchDir.get() else None,
            references=tuple(
                Path(self._getExtraPath(f"reference{number:03d}.mrc")) for number, _ in enumerate(self._references(), 1)
            ),
            keep_reference_order=self.keepReferenceOrder.get() and bool(self._references()),
            sphere=None if paper else _numbers_of_sphere(self.focusSphere.get()),
            focus_result=self._earlierResult(),
            focus_on=(self._earlierResult() and self.focusOn.get()) or "difference",
            **self._sharedOptions(),
        )

    def _sharedOptions(self) -> dict[str, Any]:
        """Those that do not belong to the search."""
        return dict(
            ab_initio=self.abInitio.get(),
            refine_poses=self.refinePoses.get(),
            molecular_mass_kda=self.molecularMass.get(),
            b_factor=self.bFactor.get(),
            min_probability=self.minProbability.get() or 0.0,
            threads=max(1, self.numberOfThreads.get()),
            gpu=self._gpus(),
            memory_gb=self.memoryLimit.get(),
        )

    def _gpus(self) -> bool | list[int]:
        """A queue shows a job only the GPUs that it has granted, under numbers of its own."""
        if not self.usesGpu() or self.useQueue() or not self.gpuList.get("").strip():
            return bool(self.usesGpu())
        try:
            return self.getGpuList()
        except ValueError:
            raise InputError(f"The GPU IDs are '{self.gpuList.get()}'; they must be numbers, such as 0 1.") from None

    def _plan(self) -> resources.Plan:
        options, images = self.options(), self._images()
        if self.useQueue() and options.memory_gb is None:
            options = replace(options, memory_gb=1e6)  # this machine says nothing about the one that will run the job
        box = images.getXDim()
        return resources.plan(
            sum(source.getSize() for source in self._sources().values()),
            box,
            box * images.getSamplingRate(),
            options,
            self._hasAngles(),
            options.threads or 1,
            max(1, self.numberOfMpi.get()),
        )

    def estimate(self) -> str:
        """Time and memory in words, or why there is no estimate."""
        if self.inputParticles.get() is None:
            return "Choose the input particles first."
        try:
            plan = self._plan()
        except InputError as error:
            return str(error)
        memory = f"{plan.memory_bytes / resources.GB:.1f} GB of memory for each process"
        doubt = "With states that move, or on a slow machine, it can take several times as long."
        return f"Expected: about {duration(plan.total_seconds)}, and {memory}. {doubt}"

    # What the user is told

    def _validate(self) -> list[str]:
        if self.inputParticles.get() is None:
            return []
        if problem := _problem_of_sets(list(self._sources().values())):
            return [problem]
        errors = []
        try:
            operators(self.options().named_symmetry or "C1")
            if self.options().has_focus and not self._hasAngles():
                errors.append("A focus mask needs particles with 3D angles in the mask's frame.")
            self._plan()
        except InputError as error:
            errors.append(str(error))
        if self._images().getFirstItem().getAttributeValue("_rlnHelicalTubeID", 0) > 0 or provenance.is_helical(self):
            errors.append(_HELICAL)
        if self.numberOfMpi.get() > 1 and importlib.util.find_spec("mpi4py") is None:
            errors.append(MPI_HINT)
        if self.usesGpu() and importlib.util.find_spec("cupy") is None:
            errors.append(GPU_HINT)
        return errors

    def _warnings(self) -> list[str]:
        source, warnings = self.inputParticles.get(), []
        if source is None or self._validate():
            return []
        if not isinstance(source, SetOfClasses2D) and not self.abInitio.get():
            if source.hasAlignment2D():
                warnings.append(
                    "The particles have a 2D alignment only, so 3D angles will be found from the images. If they were "
                    "imported from a 3D refinement: Scipion drops the angles when the first row's rlnAngleRot is 0. "
                    "Move another row to the top, and import again."
                )
            elif not source.hasAlignmentProj():
                warnings.append(
                    "The particles have no 3D angles, so these will be found from the images. Angles from a "
                    "3D refinement give better classes, sooner."
                )
        plan = self._plan()
        if warnings or plan.total_seconds > _WORTH_A_WARNING_SECONDS or plan.memory_bytes > machine_memory() / 2:
            warnings.append(self.estimate())
        return warnings

    def results(self) -> Results | None:
        return Results.load(self.resultFolder()) if (self.resultFolder() / "summary.json").exists() else None

    def _summary(self) -> list[str]:
        results = self.results() if self.isFinished() else None
        if results:
            return results.lines()
        return [] if self.isFailed() or self.inputParticles.get() is None else [self.estimate()]

    def _methods(self) -> list[str]:
        results = self.results() if self.isFinished() else None
        return (
            [f"Of {self.getObjectTag('inputParticles')}, {methods_paragraph(results, '[Aizenbud2016]')}"]
            if results
            else []
        )

    def _citations(self) -> list[str]:
        return ["Aizenbud2016"]


def _let_a_given_number_count(auto: Any, number: Any, is_given: bool) -> None:
    """Turn `auto` off once a program or a workflow gives a `number` of classes, unless it has set `auto` too.

    The form and a saved run always set both.
    """

    def follow_number() -> None:
        auto.set(not number.get())
        number.trace(follow_number)  # to set `auto` has ended the watch

    auto.set(not is_given)
    auto.trace(lambda: number.trace(lambda: None))
    number.trace(follow_number)


def _images_of(source: Any) -> SetOfParticles:
    return source.getImages() if isinstance(source, SetOfClasses2D) else source


def _fingerprint_of_set(source: Any) -> str:
    images = _images_of(source)
    optics = images.getAcquisition().getObjDict()
    properties = images.getSamplingRate(), images.isPhaseFlipped(), images.getAlignment(), optics
    return running.fingerprint(properties, source.getFiles(), [source.getFileName()])


def _numbers_of_sphere(text: str | None) -> tuple[float, ...] | None:
    try:
        return tuple(map(float, re.findall(r"[^\s,;()]+", text or ""))) or None
    except ValueError:
        raise InputError(f"The sphere is '{text}'; it must be four numbers in Å: x, y, z and the radius.") from None


def _problem_of_sets(sources: list[Any]) -> str | None:
    for source in sources:
        if source.isStreamOpen():
            return "The input set is still streaming. Wait until it is closed, or classify a subset of it."
        if source.isEmpty():
            return "The input set is empty."
        missing = sorted(name for name in map(plain_name, set(source.getFiles())) if not os.path.exists(name))
        if missing:
            return f"The stack {missing[0]} is missing ({len(missing)} in all)."
        if isinstance(source, SetOfClasses2D) and not source.hasRepresentatives():
            return "The 2D classes have no averages."
        if isinstance(source, SetOfClasses2D) and len(sources) > 1:
            return "Conditions are compared between sets of particles, and not of 2D classes."
    kinds = {(one.getXDim(), round(one.getSamplingRate(), 3), one.isPhaseFlipped()) for one in map(_images_of, sources)}
    if len(kinds) > 1:
        return (
            "The conditions need one box, pixel size and phase flipping, since their particles go into the same sets."
        )
    return None
