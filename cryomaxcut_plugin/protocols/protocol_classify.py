from __future__ import annotations

import importlib.util
import os
from dataclasses import replace
from enum import Enum
from functools import partial
from pathlib import Path
from typing import Any

from pwem.constants import ALIGN_PROJ
from pwem.objects import (
    FlexInfo,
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
from cryomaxcut.io.star import read_particle_table
from cryomaxcut.options import Options
from cryomaxcut.report.results import Results
from cryomaxcut.report.supplement import methods_paragraph
from cryomaxcut.runtime import resources
from cryomaxcut.runtime.launch import MPI_HINT
from cryomaxcut.runtime.machine import machine_memory
from cryomaxcut.runtime.progress import duration
from cryomaxcut_plugin import convert, map_outputs, outputs, provenance, running, sets
from cryomaxcut_plugin.protocols.classify_form import PAPER, define_form

_WORTH_A_WARNING_SECONDS = 600
_HELICAL = "These are helical segments, and only single particles are supported."
# The arguments with which Scipion makes a protocol that it then fills from a project, and from a workflow.
_LOADING: tuple[set[str], ...] = (set(), {"project", "objLabel", "objComment"})
# What a run or a workflow did that was saved without these choices.
_BEFORE_THE_CHOICES = {"leaveOutJunk": False, "imposeSymmetry": True}


class Outputs(Enum):
    outputClasses = SetOfClasses3D
    outputVolumes = SetOfVolumes
    outputParticles_001 = SetOfParticles
    outputJunk = SetOfParticles
    outputParticlesFlex = SetOfParticlesFlex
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
        source, images, mask = self.inputParticles.get(), self._images(), self._mask()
        properties = (
            images.getSamplingRate(),
            images.isPhaseFlipped(),
            images.getAlignment(),
            images.getAcquisition().getObjDict(),
        )
        of_input = running.fingerprint(properties, source.getFiles(), [source.getFileName()])
        options = replace(self.options(), threads=None, memory_gb=None, scratch=None)
        settings, maps = (of_input, options, mask and mask.getSamplingRate()), self._references()
        of_run = running.fingerprint(
            (*settings, *((volume.getSamplingRate(), volume.getIndex()) for volume in maps)),
            [volume.getFileName() for volume in (mask, *maps) if volume],
        )
        self._insertFunctionStep(self.convertInputStep, of_input, needsGPU=False)
        self._insertFunctionStep(self.classifyStep, of_run, needsGPU=False)
        self._insertFunctionStep(self.createOutputStep, of_run + "+junk" * self.leaveOutJunk.get(), needsGPU=False)

    def convertInputStep(self, fingerprint: str) -> str:
        self._forgetResults()
        if provenance.is_helical(self):  # a scheduled run was checked before it had an input
            raise InputError(_HELICAL)
        convert.write_input(self.inputParticles.get(), self._inputStar())
        return str(self._inputStar())

    def classifyStep(self, fingerprint: str) -> str:
        self._forgetResults()
        options = self.options()
        if options.mask:
            convert.export_mask(self._mask(), options.mask)
        for volume, path in zip(self._references(), options.references):
            convert.export_volume(volume, path)
        values = {
            "-k": options.classes,
            "-o": self.resultFolder(),
            "--method": options.method,
            "--sym": options.symmetry,
            "--seed": options.seed,
            "--solver": options.solver,
            "--min-probability": options.min_probability,
            "--iterations": options.iterations,
            "--tolerance": options.tolerance,
            "--mask": options.mask,
            "--resolution": options.resolution_angstrom,
            "--map-pixel": options.map_pixel_angstrom,
            "--mass": options.molecular_mass_kda,
            "--max-shift": options.max_shift_angstrom,
            "--threads": options.threads,
            "--memory": options.memory_gb,
            "--scratch": options.scratch,
        }
        switches = {
            "--ab-initio": options.ab_initio,
            "--impose-symmetry": options.impose_symmetry,
            "--no-refine-poses": not options.refine_poses,
            "--unequal-classes": not options.equal_pull,
            "--overwrite": True,
        }
        arguments = [word for flag, value in values.items() if value is not None for word in (flag, value)]
        arguments += [word for path in options.references for word in ("--reference", path)]
        arguments += [flag for flag, on in switches.items() if on]
        running.run_command(self, ["classify", self._inputStar(), *arguments], self.resultFolder() / "summary.json")
        return str(self.resultFolder() / "summary.json")

    def createOutputStep(self, fingerprint: str) -> None:
        running.forget_outputs(self)
        results, source = Results.load(self.resultFolder()), self.inputParticles.get()
        new_poses = results.summary["poses_changed"] and not isinstance(source, SetOfClasses2D)
        select = partial(outputs.selections, source, pixel_size=self._pixelSize())
        everything = read_particle_table(results.folder / "particles.star")
        junk = everything.numbers("cmcJunk") == 1
        kept = everything.take(~junk) if self.leaveOutJunk.get() else everything
        members = {
            number: chosen
            for number, table in outputs.by_class(kept).items()
            if (chosen := select(table, True, new_poses))
        }
        created = {
            f"outputParticles_{number:03d}": self._particles(f"_{number:03d}", chosen, new_poses)
            for number, chosen in members.items()
        }
        if members:
            volumes = {
                entry["number"]: map_outputs.class_volume(results, entry)
                for entry in results.classes
                if entry["number"] in members
            }
            classes = self._createSetOfClasses3D(
                source.getImagesPointer() if isinstance(source, SetOfClasses2D) else self.inputParticles
            )
            sets.fill_classes(classes, next(iter(created.values())), members, volumes)
            maps = self._createSetOfVolumes()
            maps.setSamplingRate(results.map_pixel_angstrom)
            for volume in volumes.values():
                maps.append(volume)
            created = {Outputs.outputClasses.name: classes, Outputs.outputVolumes.name: maps, **created}
            created.update(map_outputs.finished_maps(self, results, list(volumes)))
        if results.motions and members:
            chosen = select(kept, True, new_poses, flex=True)
            flex = self._filled(SetOfParticlesFlex.create(self._getPath()), chosen, new_poses)
            flex.setFlexInfo(FlexInfo(outputs.PROGRAM))  # in the place of the input's, if that had one
            created[Outputs.outputParticlesFlex.name] = flex
        if results.subunits and results.subunits["star"] and members:
            subunits = read_particle_table(results.folder / results.subunits["star"])
            chosen = [one.renumbered() for one in select(subunits, True, True)]
            created["outputSubunits"] = self._particles("_subunits", chosen, True)
        for motion in results.motions:
            created[f"outputMotion_{motion['number']:03d}"] = map_outputs.motion_series(self, results, motion)
        others = {
            name: read_particle_table(results.folder / file)
            for name, file in (("Unsure", "unsure.star"), ("SetAside", "set_aside.star"))
            if file in results.summary["files"]
        }
        for name, table in {**others, "Junk": everything.take(junk)}.items():
            classified = name != "SetAside"
            if len(table) and (chosen := select(table, classified, classified and new_poses)):
                created[f"output{name}"] = self._particles(f"_{name.lower()}", chosen, classified and new_poses)
        self._defineOutputs(**created)
        for output in created.values():
            self._defineSourceRelation(self.inputParticles, output)

    def _particles(self, suffix: str, chosen: list[sets.Selection], new_poses: bool) -> SetOfParticles:
        return self._filled(self._createSetOfParticles(suffix), chosen, new_poses)

    def _filled(self, particles: SetOfParticles, chosen: list[sets.Selection], new_poses: bool) -> SetOfParticles:
        source = self.inputParticles.get()
        particles.copyInfo(self._images())
        particles.setDim(self._images().getDim())  # which is not copied between sets of two types
        particles.setHasCTF(self._images().hasCTF())
        particles.setObjLabel("")
        if not isinstance(source, SetOfClasses2D):
            particles.setSamplingRate(self._pixelSize())
            if Results.load(self.resultFolder()).summary.get("phase_flipped"):
                particles.setIsPhaseFlipped(True)
        if isinstance(source, SetOfClasses2D):
            particles.setAlignment(source.getFirstItem().getAlignment())
        if new_poses:
            particles.setAlignment(ALIGN_PROJ)
        sets.fill_particles(particles, chosen)
        return particles

    def _forgetResults(self) -> None:
        running.forget_outputs(self)
        withdraw_result(self.resultFolder())

    # What the form means

    def resultFolder(self) -> Path:
        return Path(self._getExtraPath("result"))

    def _inputStar(self) -> Path:
        return Path(self._getExtraPath("input.star"))

    def _images(self) -> SetOfParticles:
        source = self.inputParticles.get()
        return source.getImages() if isinstance(source, SetOfClasses2D) else source

    def _pixelSize(self) -> float:
        """Of the finished run's particles: the input's, unless their stacks and images showed another."""
        summary = Results.load(self.resultFolder()).summary
        is_mended = "pixel size" in summary.get("mended", ())
        return summary["pixel_size_angstrom"] if is_mended else self._images().getSamplingRate()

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
            ab_initio=self.abInitio.get(),
            seed=self.randomSeed.get(),
            mask=Path(self._getExtraPath("mask.mrc")) if self._mask() else None,
            symmetry=self.symmetryGroup.get() or "C1",
            impose_symmetry=self.imposeSymmetry.get(),
            solver="exact" if self.exactSolver.get() else "low-rank",
            refine_poses=self.refinePoses.get(),
            resolution_angstrom=self.resolution.get(),
            map_pixel_angstrom=self.mapPixel.get(),
            molecular_mass_kda=self.molecularMass.get(),
            max_shift_angstrom=self.maxShift.get(),
            min_probability=self.minProbability.get() or 0.0,
            iterations=self.iterations.get(),
            tolerance=self.tolerance.get(),
            equal_pull=not self.unequalClasses.get(),
            threads=max(1, self.numberOfThreads.get()),
            memory_gb=self.memoryLimit.get(),
            scratch=Path(self.scratchDir.get()) if self.scratchDir.get() else None,
            references=tuple(
                Path(self._getExtraPath(f"reference{number:03d}.mrc")) for number, _ in enumerate(self._references(), 1)
            ),
        )

    def _plan(self) -> resources.Plan:
        options, images = self.options(), self._images()
        if self.useQueue() and options.memory_gb is None:
            options = replace(options, memory_gb=1e6)  # this machine says nothing about the one that will run the job
        box = images.getXDim()
        return resources.plan(
            self.inputParticles.get().getSize(),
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
        return f"Expected: about {duration(plan.total_seconds)}, and {memory}."

    # What the user is told

    def _validate(self) -> list[str]:
        source = self.inputParticles.get()
        if source is None:
            return []
        if source.isStreamOpen():
            return ["The input set is still streaming. Wait until it is closed, or classify a subset of it."]
        if source.isEmpty():
            return ["The input set is empty."]
        missing = sorted(name for name in map(plain_name, set(source.getFiles())) if not os.path.exists(name))
        if missing:
            return [f"The stack {missing[0]} is missing ({len(missing)} in all)."]
        if isinstance(source, SetOfClasses2D) and not source.hasRepresentatives():
            return ["The 2D classes have no averages."]
        errors = []
        try:
            if len(operators(self.options().symmetry)) > 1 and not self._hasAngles():
                errors.append("Symmetry needs particles with 3D angles that were refined in that group.")
            self._plan()
        except InputError as error:
            errors.append(str(error))
        if self._mask() and not self._hasAngles():
            errors.append("A focus mask needs particles with 3D angles in the mask's frame.")
        if self._images().getFirstItem().getAttributeValue("_rlnHelicalTubeID", 0) > 0 or provenance.is_helical(self):
            errors.append(_HELICAL)
        if self.numberOfMpi.get() > 1 and importlib.util.find_spec("mpi4py") is None:
            errors.append(MPI_HINT)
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
