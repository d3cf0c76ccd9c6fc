"""The forms of the protocols that classify."""

from __future__ import annotations

from typing import Any

from pyworkflow.protocol import params

from cryomaxcut.options import MAX_EXACT_PARTICLES, MAX_PAPER_PARTICLES

RESIDUAL, PAPER = 0, 1
# The parameters of both forms.
_SHARED: dict[str, dict[str, Any]] = {
    "otherConditions": dict(
        ParamClass=params.MultiPointerParam,
        pointerClass="SetOfParticles",
        allowsNull=True,
        label="Other conditions (optional)",
        help="Sets to compare with the first, such as the same molecule with a ligand. They must have been refined "
        "together, or against one map. All are classified together, and each gets its own populations, with "
        "intervals. A condition has the name of the run that made its set.",
    ),
    "leaveOutJunk": dict(
        ParamClass=params.BooleanParam,
        default=True,
        label="Leave junk out of the classes?",
        help="Ice, edges, empty picks, broken and overlapping particles go to the output *outputJunk*, and into no "
        "map. With No, they also stay in the set of their nearest class, marked by _cmcJunk.",
    ),
    "molecularMass": dict(
        ParamClass=params.FloatParam,
        allowsNull=True,
        label="Molecular mass (kDa, optional)",
        help="Of the whole complex, as the heaviest class shows it. What a class gains or loses is then given in kDa, "
        "and not only as a share. It does not change the classes.",
    ),
    "bFactor": dict(
        ParamClass=params.FloatParam,
        allowsNull=True,
        label="B factor (Å², optional)",
        expertLevel=params.LEVEL_ADVANCED,
        help="For the sharpened maps: negative, such as -100. If empty, it is fitted for each map that reaches beyond "
        "10 Å, and a coarser map is only weighted by its FSC.",
    ),
    "minProbability": dict(
        ParamClass=params.FloatParam,
        default=0.0,
        label="Least probability",
        expertLevel=params.LEVEL_ADVANCED,
        help="Particles whose class is less probable than this go to the output *outputUnsure*, and into no class "
        "or map. 0 keeps all; 0.9 keeps those that are right at least 9 times in 10.",
    ),
    "abInitio": dict(
        ParamClass=params.BooleanParam,
        default=False,
        label="Ignore the input's angles?",
        expertLevel=params.LEVEL_ADVANCED,
        help="Find the angles from the images alone, although the particles have some.",
    ),
    "refinePoses": dict(
        ParamClass=params.BooleanParam,
        default=True,
        label="Refine angles and shifts?",
        expertLevel=params.LEVEL_ADVANCED,
        help="Adjust each pose by a few degrees against its class map, if the data show that poses are off, and "
        "search all poses for a particle that fits badly. With the published method, No is the paper's "
        "Algorithm 1 and Yes its Algorithm 2.",
    ),
    "memoryLimit": dict(
        ParamClass=params.FloatParam,
        allowsNull=True,
        label="Memory limit (GB)",
        expertLevel=params.LEVEL_ADVANCED,
        help="For each MPI process. Cropped particles that do not fit go to the scratch folder.",
    ),
}


def _add_shared(form: Any, *names: str) -> None:
    for name in names:
        form.addParam(name, **_SHARED[name])


def _add_resources(form: Any) -> None:
    form.addHidden(
        params.USE_GPU,
        params.BooleanParam,
        default=False,
        label="Use GPU?",
        help="The passes over the images then run on an NVIDIA GPU, through CuPy. The threads are still used.",
    )
    form.addHidden(
        params.GPU_LIST,
        params.StringParam,
        default="0",
        label="GPU IDs",
        help="Such as 0, or 0 1. Each MPI process takes one of them in turn. If empty, all are taken in turn.",
    )
    form.addParallelSection(threads=4, mpi=1)


def define_apply_form(form: Any) -> None:
    form.addSection(label="Input")
    form.addParam(
        "inputClassification",
        params.PointerParam,
        pointerClass="ProtMaxCutClassify3D",
        important=True,
        label="Classification",
        help="A finished run, whose class maps sort the new particles.",
    )
    form.addParam(
        "inputParticles",
        params.PointerParam,
        pointerClass="SetOfParticles",
        important=True,
        label="New particles",
        help="Their angles must be in the frame of that run's maps. Without angles, they are aligned to those maps.",
    )
    _add_shared(form, *_SHARED)
    _add_resources(form)


def define_form(form: Any) -> None:
    advanced, residual, paper = {"expertLevel": params.LEVEL_ADVANCED}, f"method == {RESIDUAL}", f"method == {PAPER}"
    form.addSection(label="Input")
    form.addParam(
        "inputParticles",
        params.PointerParam,
        pointerClass="SetOfParticles, SetOfAverages, SetOfClasses2D",
        important=True,
        label="Input particles",
        help="Usually the particles of a 3D auto-refinement. No reference map is needed. Without 3D angles, they "
        "are found from the images. 2D classes are sorted by their averages, and their particles follow.",
    )
    _add_shared(form, "otherConditions")
    form.addParam(
        "autoClasses",
        params.BooleanParam,
        default=True,
        condition=residual,
        label="Find the number of classes?",
        help="Classes are added while there is evidence for them, up to 32. If there is none, you get one class.",
    )
    form.addParam(
        "numberOfClasses",
        params.IntParam,
        default=3,
        condition=f"not autoClasses or {paper}",
        important=True,
        label="Number of classes",
        help="An upper limit. You get only the classes for which there is evidence. One state that moves is cut "
        "into this many steps.",
    )
    form.addParam(
        "symmetryGroup",
        params.StringParam,
        default="auto",
        label="Symmetry",
        condition=residual,
        help="With auto, the point group is found from the consensus map, also if the angles were refined in C1. Or "
        "name it: cn, dn, t, o or i. Its axes may lie in any direction. With c1, no symmetry is used.",
    )
    form.addParam(
        "imposeSymmetry",
        params.BooleanParam,
        default=False,
        label="Impose it on every class?",
        condition=f"{residual} and symmetryGroup not in ('c1', 'C1')",
        help="With No, a state may break the symmetry, as when one domain is up or a ligand is in some sites. Each "
        "class then keeps as much of it as its particles support, and each subunit's state is in *outputSubunits*.",
    )
    form.addParam(
        "focusMask",
        params.PointerParam,
        pointerClass="VolumeMask",
        allowsNull=True,
        condition=residual,
        label="Focus mask (optional)",
        help="Classify only by what differs inside this mask. It must be in the frame of the particles' angles, "
        "centred or placed by its origin; its box and pixel size may differ. No signal subtraction is needed, and the "
        "classification goes to the resolution that the data support.",
    )
    form.addParam(
        "focusSphere",
        params.StringParam,
        default="",
        condition=residual,
        label="Or a sphere (x y z radius, Å)",
        help="A focus without a mask. Its centre counts from the corner of the map, as in ChimeraX and in the summary "
        "of an earlier run.",
    )
    form.addParam(
        "focusClassification",
        params.PointerParam,
        pointerClass="ProtMaxCutClassify3D",
        allowsNull=True,
        condition=residual,
        label="Or where an earlier run differs",
        help="The focus is where that run found something to vary. The particles' angles must be in its frame.",
    )
    form.addParam(
        "focusOn",
        params.StringParam,
        default="difference",
        condition=f"{residual} and focusClassification",
        label="What of that run?",
        help="*difference* is where its classes differ. The others are *disorder*, *motion1*, *motion2* and so on.",
    )
    form.addParam(
        "referenceVolumes",
        params.PointerParam,
        pointerClass="SetOfVolumes, Volume",
        allowsNull=True,
        condition=residual,
        label="Reference maps (optional)",
        help="Maps of the states that you expect, of any box and pixel size. If the particles have angles, the maps "
        "must be in their frame. The classes start from them, and are then made from the particles alone: a state "
        "that the particles lack gives no class, and one that you did not expect is still sought.",
    )
    form.addParam(
        "keepReferenceOrder",
        params.BooleanParam,
        default=False,
        condition=f"{residual} and referenceVolumes",
        label="Number the classes as the references?",
        help="Class 2 is then the state of reference 2, or is empty. States that no reference shows come after them. "
        "With No, the largest class is first.",
    )
    _add_shared(form, "leaveOutJunk", "molecularMass")
    form.addParam(
        "showEstimate",
        params.LabelParam,
        label="Expected time and memory",
        help="Press the wand for an estimate from the input and the present settings.",
    )

    before_method = [name for name, _ in form.iterParams()]
    form.addParam(
        "method",
        params.EnumParam,
        choices=["Residual graph", "As published"],
        default=RESIDUAL,
        display=params.EnumParam.DISPLAY_HLIST,
        label="Method",
        **advanced,
        help="*Residual graph* is faster and more accurate, and takes millions of particles.\n*As published* follows "
        "Aizenbud and Shkolnisky: it detects the common line of every pair of images, takes at most "
        f"{MAX_PAPER_PARTICLES:,}, and assumes no symmetry. It suits 2D class averages and clean images.",
    )
    _add_shared(form, "minProbability", "abInitio", "refinePoses", "bFactor")
    form.addParam(
        "resolution",
        params.FloatParam,
        allowsNull=True,
        label="Classify at resolution (Å)",
        **advanced,
        help="Leave it empty, and it is learned from the data. It does not limit the output maps.",
    )
    form.addParam(
        "mapPixel",
        params.FloatParam,
        allowsNull=True,
        label="Pixel size of the maps (Å)",
        **advanced,
        help="Leave it empty, and the maps have the input's. A coarser one gives the same classes sooner, for a quick "
        "look, with maps that show nothing finer than two pixels.",
    )
    form.addParam(
        "maxShift",
        params.FloatParam,
        allowsNull=True,
        label="Search shifts up to (Å)",
        **advanced,
        help="Used when angles are found from the images, and by the published method. If empty: a quarter of the box "
        "for particles without shifts, and no search for those that have them.",
    )
    form.addParam(
        "unequalClasses",
        params.BooleanParam,
        default=False,
        condition=paper,
        label="Allow unequal classes?",
        **advanced,
        help="The published method pulls classes toward equal sizes. Yes removes that pull.",
    )
    form.addParam(
        "iterations",
        params.IntParam,
        default=10,
        condition=f"{paper} and refinePoses",
        label="Most iterations",
        **advanced,
        help="Rounds of estimating angles and cutting the graph.",
    )
    form.addParam(
        "tolerance",
        params.FloatParam,
        default=0.001,
        condition=f"{paper} and refinePoses",
        label="Tolerance",
        **advanced,
        help="Stop when a round improves the fit of the common lines by less than this fraction.",
    )
    form.addParam(
        "exactSolver",
        params.BooleanParam,
        default=False,
        label="Use the exact solver?",
        **advanced,
        help=f"Solve the relaxation with cvxpy. It is slow, and takes at most {MAX_EXACT_PARTICLES} images.",
    )
    form.addParam(
        "randomSeed",
        params.IntParam,
        default=0,
        label="Random seed",
        **advanced,
        help="The same input and seed give the same classes. Real states also come out alike with any other seed.",
    )
    _add_shared(form, "memoryLimit")
    form.addParam(
        "scratchDir",
        params.PathParam,
        default="",
        label="Scratch folder",
        condition=residual,
        **advanced,
        help="A fast local disk for particles that do not fit in memory. If empty, the run's own folder is used.",
    )
    for name in before_method:  # their conditions name a parameter that was not yet there
        form._analizeCondition(name, form.getParam(name))
    _add_resources(form)
