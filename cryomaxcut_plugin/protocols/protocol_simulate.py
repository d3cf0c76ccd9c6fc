from __future__ import annotations

from enum import Enum
from pathlib import Path
from typing import Any

from pwem.objects import (
    Acquisition,
    CTFModel,
    EMSet,
    Particle,
    SetOfClasses3D,
    SetOfParticles,
    SetOfVolumes,
    Transform,
    Volume,
)
from pwem.protocols import EMProtocol
from pyworkflow.constants import BETA
from pyworkflow.object import Pointer

from cryomaxcut.errors import InputError
from cryomaxcut.io.star import read_particle_table, read_star
from cryomaxcut.simulation.recipe import Recipe
from cryomaxcut_plugin import convert, running, sets
from cryomaxcut_plugin.protocols.simulate_form import FAULTS, define_simulate_form


class Outputs(Enum):
    outputParticles = SetOfParticles
    outputClasses = SetOfClasses3D
    outputVolumes = SetOfVolumes


class ProtMaxCutSimulate(EMProtocol):
    """Makes noisy particles of several states, with their true classes, to try a classification on."""

    _label = "simulate particles"
    _devStatus = BETA
    _possibleOutputs = Outputs

    def _defineParams(self, form: Any) -> None:
        define_simulate_form(form)

    def _pointers(self) -> list[Pointer]:
        """To the volumes or the models in use."""
        pointers = [] if self.usePhantom.get() else self.inputModels if self.useModels.get() else self.inputVolumes
        return [pointer for pointer in pointers if pointer.get() is not None]

    def _states(self) -> list[Any]:
        chosen = [pointer.get() for pointer in self._pointers()]
        return [state.clone() for item in chosen for state in (item if isinstance(item, EMSet) else [item])]

    def _volumes(self) -> list[Volume]:
        return [state for state in self._states() if isinstance(state, Volume)]

    def _arguments(self) -> list[Any]:
        volumes, shares, motions = self._volumes(), _words(self.shares), _words(self.motions)
        faults = {flag: getattr(self, name).get() for name, flag, *_ in FAULTS}
        return [
            *(self._getExtraPath(f"state_{number}.mrc") for number in range(len(volumes))),
            *(state.getFileName() for state in self._states() if not volumes),
            "-o",
            self._getExtraPath(),
            "-n",
            self.numberOfParticles.get(),
            "--states",
            self.numberOfStates.get(),
            "--box",
            self.boxSize.get(),
            "--pixel-size",
            volumes[0].getSamplingRate() if volumes else self.samplingRate.get(),
            "--snr",
            self.snr.get(),
            "--shift",
            self.shift.get(),
            "--angle-error",
            self.angleError.get(),
            "--seed",
            self.randomSeed.get(),
            "--overwrite",
            *["--no-ctf"] * (not self.withCtf.get()),
            *["--shares", *shares] * bool(shares),
            *["--motion", *motions] * bool(motions),
            *(word for flag, value in faults.items() if value for word in (flag, value)),
        ]

    def _insertAllSteps(self) -> None:
        fingerprint = running.fingerprint(
            (self._arguments(), self.withAngles.get()), [state.getFileName() for state in self._states()]
        )
        self._insertFunctionStep(self.simulateStep, fingerprint, needsGPU=False)
        self._insertFunctionStep(self.createOutputStep, fingerprint, needsGPU=False)

    def simulateStep(self, fingerprint: str) -> None:
        running.forget_outputs(self)
        for number, volume in enumerate(self._volumes()):
            convert.export_volume(volume, Path(self._getExtraPath(f"state_{number}.mrc")))
        running.run_command(
            self, ["simulate", *self._arguments()], Path(self._getExtraPath("particles.star")), numberOfMpi=1
        )

    def createOutputStep(self, fingerprint: str) -> None:
        running.forget_outputs(self)
        particles = self._particles()
        self._defineOutputs(**{Outputs.outputParticles.name: particles})
        truth = read_particle_table(Path(self._getExtraPath("truth.star"))).numbers("rlnClassNumber").astype(int)
        members, volumes, maps = {}, {}, self._createSetOfVolumes()
        maps.setSamplingRate(particles.getSamplingRate())
        for number in sorted(set(truth.tolist()) - {0}):  # 0 is junk
            ids = ((truth == number).nonzero()[0] + 1).tolist()
            members[number] = [sets.Selection.of(particles, ids, {"_classId": [number] * len(ids)})]
            volumes[number] = Volume(location=self._getExtraPath(f"true_map_{number}.mrc"), objId=number)
            maps.append(volumes[number])
        classes = self._createSetOfClasses3D(Pointer(self, extended=Outputs.outputParticles.name))
        sets.fill_classes(classes, particles, members, volumes)
        self._defineOutputs(**{Outputs.outputClasses.name: classes, Outputs.outputVolumes.name: maps})
        for pointer in self._pointers():
            self._defineSourceRelation(pointer, particles)

    def _particles(self) -> SetOfParticles:
        optics, table = read_star(Path(self._getExtraPath("particles.star")))
        pixel, voltage, cs, contrast = (
            float(optics.numbers(f"rln{name}")[0])
            for name in ("ImagePixelSize", "Voltage", "SphericalAberration", "AmplitudeContrast")
        )
        particles = self._createSetOfParticles()
        particles.setSamplingRate(pixel)
        particles.setAcquisition(
            Acquisition(voltage=voltage, sphericalAberration=cs, amplitudeContrast=contrast, magnification=50000)
        )
        particles.setHasCTF(self.withCtf.get())
        if self.withAngles.get():
            particles.setAlignmentProj()
        ctfs = [table.numbers(f"rlnDefocus{name}") for name in ("U", "V", "Angle") if self.withCtf.get()]
        for row, matrix in enumerate(convert.table_matrices(table, pixel)):
            particle = Particle(location=(row + 1, self._getExtraPath("particles.mrcs")))
            if ctfs:
                particle.setCTF(CTFModel())
                particle.getCTF().setStandardDefocus(*(column[row] for column in ctfs))
            if self.withAngles.get():
                particle.setTransform(Transform(matrix))
            particles.append(particle)
        particles.write()
        return particles

    def _validate(self) -> list[str]:
        volumes, shares = self._volumes(), _words(self.shares)
        states = self.numberOfStates.get() if self.usePhantom.get() else len(self._states())
        rules = [
            (bool(states), "Choose at least one volume or model, or the built-in molecule with at least one state."),
            (
                len({(volume.getDim(), round(volume.getSamplingRate(), 3)) for volume in volumes}) <= 1,
                "The volumes must have one box and pixel size.",
            ),
            (
                len(shares) in (0, states) and _are_numbers(shares),
                f"Give {states} shares, as numbers, or none.",
            ),
            (
                self.numberOfParticles.get(0) > 0 and self.snr.get(0) > 0,
                "The number of particles and the SNR must be above 0.",
            ),
            (_are_numbers(_words(self.motions)), "Give the swing of each moving domain as a number, or none."),
        ]
        return [message for holds, message in rules if not holds] or self._problems_with_faults()

    def _problems_with_faults(self) -> list[str]:
        faults = {name: getattr(self, name).get(0) for name, *_ in FAULTS}
        try:
            Recipe(motion_degrees=[float(word) for word in _words(self.motions)], **faults).check(1)
        except InputError as error:
            return [str(error)]
        return []

    def _summary(self) -> list[str]:
        if not hasattr(self, Outputs.outputClasses.name):
            return []
        sizes = ", ".join(f"{item.getSize():,}" for item in self.outputClasses)
        line = f"States of {sizes} particles at SNR {self.snr.get():g}. Only outputClasses knows which is which."
        return [line, *self._faults_in_words()]

    def _faults_in_words(self) -> list[str]:
        values = {label: getattr(self, name).get() for name, _, label, _ in FAULTS}
        values[self.getParam("motions").getLabel()] = ", ".join(_words(self.motions))
        return [f"{label}: {value}." for label, value in values.items() if value]

    def _methods(self) -> list[str]:
        return [
            f"{self.numberOfParticles.get():,} projections in uniformly random orientations were simulated "
            f"{'with' if self.withCtf.get() else 'without'} a CTF, "
            f"with {'' if self.ice.get() else 'white '}noise at an SNR of {self.snr.get():g}.",
            *self._faults_in_words(),
        ]


def _words(parameter: Any) -> list[str]:
    return parameter.get("").replace(",", " ").split()


def _are_numbers(words: list[str]) -> bool:
    return all(word.replace(".", "", 1).isdecimal() for word in words)
