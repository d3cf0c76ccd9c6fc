"""Write simulated particles as a RELION data set."""

from __future__ import annotations

import os
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Sequence

import mrcfile
import numpy as np

from .errors import InputError
from .imaging.poses import Poses, to_euler
from .io.atomic import replacing
from .io.atoms import is_atomic_model, read_atoms
from .io.map_file import read_map
from .io.mrc import write_map
from .io.optics import ANGLES, SHIFTS_ANGSTROM
from .io.star import Table, write_star
from .options import MAX_CLASSES, MIN_BOX
from .simulation.atoms import model_maps
from .simulation.particles import AMPLITUDE_CONTRAST, CS_MM, VOLTAGE_KV, Simulation
from .simulation.phantom import phantom_states
from .simulation.recipe import Recipe

_MAX_BOX = 1024  # a simulation holds its maps whole


def simulate(
    maps: Sequence[np.ndarray], output: str | os.PathLike, recipe: Recipe | None = None, overwrite: bool = False
) -> Simulation:
    """Write particles.mrcs, particles.star, no_poses.star, truth.star and true_map_K.mrc into `output`.

    Only truth.star has the classes, the exact poses and the faults.
    """
    recipe, folder = recipe or Recipe(), Path(output)
    simulation = Simulation(maps, recipe)
    names = ["particles.mrcs", "particles.star", "no_poses.star", "truth.star"]
    names += [f"true_map_{number}.mrc" for number in range(1, len(maps) + 1)]
    _refuse_to_replace(folder, names, overwrite)
    folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as pending:  # no file is replaced until all are written
        paths = {name: pending.enter_context(replacing(folder / name)) for name in names}
        _write_images(paths["particles.mrcs"], simulation)
        for name, volume in zip(names[4:], maps):
            write_map(paths[name], volume, recipe.pixel_size_angstrom)
        for name, poses in (("truth", simulation.poses), ("no_poses", None), ("particles", simulation.given_poses)):
            optics, table = _tables(simulation, poses)
            if name == "truth":
                _add_truth(table, simulation)
            with open(paths[f"{name}.star"], "wb") as file:
                write_star(file, [optics, table])
    return simulation


def _refuse_to_replace(folder: Path, names: list[str], overwrite: bool) -> None:
    """Only a simulation is replaced. It is known by its truth, since real particles have the same names."""
    existing = [folder / name for name in names if os.path.lexists(folder / name)]
    if existing and not all((folder / name).is_file() for name in ("truth.star", "no_poses.star")):
        raise InputError(f"{existing[0]}: exists already, and is not of a simulation. Choose another folder.")
    if existing and not overwrite:
        raise InputError(f"{existing[0]}: exists already. Choose another folder, or pass --overwrite.")


def _write_images(path: Path, simulation: Simulation) -> None:
    shape, done = (simulation.recipe.particles, simulation.box, simulation.box), 0
    with mrcfile.new_mmap(path, shape, 2, overwrite=True) as stack:
        stack.set_image_stack()
        stack.voxel_size = simulation.recipe.pixel_size_angstrom
        for chunk in simulation.images():
            stack.data[done : done + len(chunk)] = chunk
            done += len(chunk)


def simulate_files(paths: Sequence[Path], output: Path, states: int, box: int, overwrite: bool, **recipe: Any) -> None:
    """`simulate` from maps, from atomic models or, with neither, from a phantom of `states` states.

    The last two get a box of `box` pixels.
    """
    for path in paths:
        if path.resolve().parent == output.resolve() and path.name.startswith("true_map_"):
            raise InputError(f"{path}: is an input, and the results would replace it. Choose another output folder.")
    maps, pixel_size_angstrom = _maps(paths, states, box, recipe.get("pixel_size_angstrom"))
    if pixel_size_angstrom:
        recipe.setdefault("pixel_size_angstrom", pixel_size_angstrom)
    simulate(maps, output, Recipe(**recipe), overwrite)


def _maps(paths: Sequence[Path], states: int, box: int, pixel_size: float | None) -> tuple[list[np.ndarray], float]:
    """The states, and their pixel size in Å, which is 0 if they have none."""
    if not paths:
        if not (1 <= states <= MAX_CLASSES and MIN_BOX <= box <= _MAX_BOX):
            raise InputError(f"The phantom has 1 to {MAX_CLASSES} states, in a box of {MIN_BOX} to {_MAX_BOX} pixels.")
        return phantom_states(box, states), 0.0
    models = [path for path in paths if is_atomic_model(path)]
    if not models:
        read = [read_map(path) for path in paths]
        return [volume for volume, _ in read], read[0][1]
    if len(models) < len(paths):
        raise InputError(f"{models[0]}: is an atomic model, and other states are maps. Give all in one form.")
    if not MIN_BOX <= box <= _MAX_BOX:
        raise InputError(f"The box is {box} pixels; it must be from {MIN_BOX} to {_MAX_BOX}.")
    return model_maps([read_atoms(path) for path in models], box, pixel_size)


def _add_truth(table: Table, simulation: Simulation) -> None:
    recipe = simulation.recipe
    table.set("rlnClassNumber", np.where(simulation.junk, 0, simulation.labels + 1), "%d")
    if recipe.junk:
        table.set("cmcJunk", simulation.junk, "%d")
        table.set("cmcJunkKind", np.where(simulation.junk, simulation.junk_kinds, "none").tolist(), "%s")
    if recipe.misaligned:
        table.set("cmcMisaligned", simulation.misaligned, "%d")
    for number, degrees in enumerate(simulation.motions.T, 1):
        table.set(f"cmcMotion{number}", degrees)


def _tables(simulation: Simulation, poses: Poses | None) -> tuple[Table, Table]:
    recipe, optics, table = simulation.recipe, Table("optics", {}), Table("particles", {})
    optics.set("rlnOpticsGroupName", ["opticsGroup1"], "%s")
    for name, whole in (("rlnOpticsGroup", 1), ("rlnImageSize", simulation.box), ("rlnImageDimensionality", 2)):
        optics.set(name, [whole], "%d")
    for name, value in (
        ("rlnVoltage", VOLTAGE_KV),
        ("rlnSphericalAberration", CS_MM),
        ("rlnAmplitudeContrast", AMPLITUDE_CONTRAST),
        ("rlnImagePixelSize", recipe.pixel_size_angstrom),
    ):
        optics.set(name, [value])
    table.set("rlnImageName", range(1, recipe.particles + 1), "%06d@particles.mrcs")
    table.set("rlnOpticsGroup", [1] * recipe.particles, "%d")
    if recipe.ice:
        table.set("rlnMicrographName", simulation.micrographs + 1, "micrograph%05d.mrc")
    columns: list[tuple[str, np.ndarray]] = []
    if recipe.ctf:
        columns += zip(
            ("rlnDefocusU", "rlnDefocusV", "rlnDefocusAngle"), (*simulation.defocus.T, simulation.astigmatism_degrees)
        )
    if poses:
        columns += zip(ANGLES, to_euler(poses.rotations).T)
        columns += zip(SHIFTS_ANGSTROM, poses.shifts.T * simulation.box * recipe.pixel_size_angstrom)
    for name, values in columns:
        table.set(name, values)
    return optics, table
