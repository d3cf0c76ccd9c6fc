from __future__ import annotations

from enum import Enum
from pathlib import Path
from typing import Any

from pwem.objects import (
    Acquisition,
    CTFModel,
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
from pyworkflow.protocol import params

from cryomaxcut.io.star import read_particle_table, read_star
from cryomaxcut_plugin import convert, running, sets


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
        form.addSection(label="Input")
        form.addParam(
            "usePhantom",
            params.BooleanParam,
            default=True,
            label="Use the built-in molecule?",
            help="A made-up asymmetric molecule, whose states carry an extra domain at different sites.",
        )
        form.addParam(
            "inputVolumes",
            params.MultiPointerParam,
            pointerClass="Volume, SetOfVolumes",
            allowsNull=True,
            condition="not usePhantom",
            label="Volumes",
            help="One for each state: aligned, with one box and pixel size.",
        )
        form.addParam("numberOfStates", params.IntParam, default=2, condition="usePhantom", label="Number of states")
        form.addParam("boxSize", params.IntParam, default=48, condition="usePhantom", label="Box size (px)")
        form.addParam("samplingRate", params.FloatParam, default=5.0, condition="usePhantom", label="Pixel size (Å)")
        form.addParam("numberOfParticles", params.IntParam, default=2000, label="Number of particles")
        form.addParam(
            "shares",
            params.StringParam,
            default="",
            label="Shares of the states",
            help="One number for each state, such as _80 20_. If empty, they are equal.",
        )
        form.addParam(
            "snr",
            params.FloatParam,
            default=0.1,
            label="Signal-to-noise ratio",
            help="The variance of the clean images over that of the noise. Experimental particles have 0.01 to 0.1.",
        )
        form.addParam(
            "withCtf",
            params.BooleanParam,
            default=True,
            label="Apply a CTF?",
            help="300 kV, with 1 to 3 µm of defocus.",
        )
        form.addParam("shift", params.FloatParam, default=1.0, label="Spread of the shifts (px)")
        form.addParam(
            "withAngles",
            params.BooleanParam,
            default=True,
            label="Give the particles their angles?",
            help="Yes stands for particles after a 3D refinement, No for freshly extracted ones.",
        )
        form.addParam(
            "angleError", params.FloatParam, default=0.0, condition="withAngles", label="Error of the angles (°)"
        )
        form.addParam("randomSeed", params.IntParam, default=0, expertLevel=params.LEVEL_ADVANCED, label="Random seed")

    def _volumes(self) -> list[Volume]:
        chosen = (
            []
            if self.usePhantom.get()
            else [pointer.get() for pointer in self.inputVolumes if pointer.get() is not None]
        )
        return [volume.clone() for item in chosen for volume in (item if isinstance(item, SetOfVolumes) else [item])]

    def _arguments(self) -> list[Any]:
        volumes, shares = self._volumes(), self.shares.get("").replace(",", " ").split()
        return [
            *(self._getExtraPath(f"state_{number}.mrc") for number in range(len(volumes))),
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
        ]

    def _insertAllSteps(self) -> None:
        fingerprint = running.fingerprint(
            (self._arguments(), self.withAngles.get()), [volume.getFileName() for volume in self._volumes()]
        )
        self._insertFunctionStep(self.simulateStep, fingerprint, needsGPU=False)
        self._insertFunctionStep(self.createOutputStep, fingerprint, needsGPU=False)

    def simulateStep(self, fingerprint: str) -> None:
        running.forget_outputs(self)
        for number, volume in enumerate(self._volumes()):
            convert.export_volume(volume, Path(self._getExtraPath(f"state_{number}.mrc")))
        running.run_command(self, ["simulate", *self._arguments()], numberOfMpi=1)

    def createOutputStep(self, fingerprint: str) -> None:
        running.forget_outputs(self)
        particles = self._particles()
        self._defineOutputs(**{Outputs.outputParticles.name: particles})
        truth = read_particle_table(Path(self._getExtraPath("truth.star"))).numbers("rlnClassNumber").astype(int)
        members, volumes, maps = {}, {}, self._createSetOfVolumes()
        maps.setSamplingRate(particles.getSamplingRate())
        for number in sorted(set(truth.tolist())):
            ids = ((truth == number).nonzero()[0] + 1).tolist()
            members[number] = [sets.Selection.of(particles, ids, {"_classId": [number] * len(ids)})]
            volumes[number] = Volume(location=self._getExtraPath(f"true_map_{number}.mrc"), objId=number)
            maps.append(volumes[number])
        classes = self._createSetOfClasses3D(Pointer(self, extended=Outputs.outputParticles.name))
        sets.fill_classes(classes, particles, members, volumes)
        self._defineOutputs(**{Outputs.outputClasses.name: classes, Outputs.outputVolumes.name: maps})
        for pointer in [] if self.usePhantom.get() else self.inputVolumes:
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
        volumes, shares = self._volumes(), self.shares.get("").replace(",", " ").split()
        states = self.numberOfStates.get() if self.usePhantom.get() else len(volumes)
        rules = [
            (bool(states), "Choose at least one volume, or the built-in molecule with at least one state."),
            (
                len({(volume.getDim(), round(volume.getSamplingRate(), 3)) for volume in volumes}) <= 1,
                "The volumes must have one box and pixel size.",
            ),
            (
                len(shares) in (0, states) and all(share.replace(".", "", 1).isdecimal() for share in shares),
                f"Give {states} shares, as numbers, or none.",
            ),
            (
                self.numberOfParticles.get(0) > 0 and self.snr.get(0) > 0,
                "The number of particles and the SNR must be above 0.",
            ),
        ]
        return [message for holds, message in rules if not holds]

    def _summary(self) -> list[str]:
        if not hasattr(self, Outputs.outputClasses.name):
            return []
        sizes = ", ".join(f"{item.getSize():,}" for item in self.outputClasses)
        return [f"States of {sizes} particles at SNR {self.snr.get():g}. Only outputClasses knows which is which."]

    def _methods(self) -> list[str]:
        return [
            f"{self.numberOfParticles.get():,} projections in uniformly random orientations were simulated "
            f"{'with' if self.withCtf.get() else 'without'} a CTF, with white noise at an SNR of {self.snr.get():g}."
        ]
