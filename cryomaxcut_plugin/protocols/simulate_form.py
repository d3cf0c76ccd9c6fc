"""The form of the simulation."""

from __future__ import annotations

from typing import Any

from pyworkflow.protocol import params

# The parameter, its flag in `cryomaxcut simulate`, its label and its help. Each is a number that is off at 0.
FAULTS = (
    (
        "neighbours",
        "--neighbours",
        "Neighbours",
        "The mean number of other particles that reach into the box. A crowded micrograph has 1 to 3.",
    ),
    (
        "layer",
        "--layer",
        "Density of a close-packed layer",
        "From 0 to 1: the share of the six places in contact with a particle that are taken. "
        "The poses are then refined on the crowded images.",
    ),
    (
        "ice",
        "--ice",
        "Share of ice in the noise",
        "From 0 to below 1. Ice is seen through the CTF. Its thickness differs between micrographs, "
        "and thick ice fades and blurs the particles.",
    ),
    (
        "junk",
        "--junk",
        "Share of junk",
        "Empty picks, lumps of ice, film edges, broken and overlapping particles, each at the pose that fits best. "
        "They are in none of the true classes.",
    ),
    (
        "misaligned",
        "--misaligned",
        "Share of misaligned particles",
        "They get the best pose that is more than 30° from the true one.",
    ),
    (
        "belt",
        "--belt",
        "Mass of a disordered belt",
        "Relative to the molecule's. It rings the z axis like a micelle, and differs in every particle.",
    ),
)


def define_simulate_form(form: Any) -> None:
    """Add the sections of `ProtMaxCutSimulate` to `form`."""
    _define_input(form)
    _define_faults(form)


def _define_input(form: Any) -> None:
    form.addSection(label="Input")
    form.addParam(
        "usePhantom",
        params.BooleanParam,
        default=True,
        label="Use the built-in molecule?",
        help="A made-up asymmetric molecule, whose states carry an extra domain at different sites.",
    )
    form.addParam(
        "useModels",
        params.BooleanParam,
        default=False,
        condition="not usePhantom",
        label="Start from atomic models?",
        help="No starts from volumes.",
    )
    form.addParam(
        "inputModels",
        params.MultiPointerParam,
        pointerClass="AtomStruct, SetOfAtomStructs",
        allowsNull=True,
        condition="not usePhantom and useModels",
        label="Atomic models",
        help="One for each state, aligned with each other. They are centred on the first.",
    )
    form.addParam(
        "inputVolumes",
        params.MultiPointerParam,
        pointerClass="Volume, SetOfVolumes",
        allowsNull=True,
        condition="not usePhantom and not useModels",
        label="Volumes",
        help="One for each state: aligned, with one box and pixel size.",
    )
    form.addParam("numberOfStates", params.IntParam, default=2, condition="usePhantom", label="Number of states")
    form.addParam("boxSize", params.IntParam, default=48, condition="usePhantom or useModels", label="Box size (px)")
    form.addParam(
        "samplingRate", params.FloatParam, default=5.0, condition="usePhantom or useModels", label="Pixel size (Å)"
    )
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
    form.addParam("angleError", params.FloatParam, default=0.0, condition="withAngles", label="Error of the angles (°)")
    form.addParam("randomSeed", params.IntParam, default=0, expertLevel=params.LEVEL_ADVANCED, label="Random seed")


def _define_faults(form: Any) -> None:
    form.addSection(label="Faults")
    for name, _, label, text in FAULTS:
        form.addParam(name, params.FloatParam, default=0.0, label=label, help=text)
    form.addParam(
        "motions",
        params.StringParam,
        default="",
        label="Swing of moving domains (°)",
        help="One number for each domain, such as _40_ or _40 25_. They are the molecule's outermost parts, "
        "and each swings evenly over its range. If empty, nothing moves.",
    )
