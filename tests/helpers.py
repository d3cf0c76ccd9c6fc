import importlib.util
import os
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import mrcfile
import numpy as np
import pytest
from scipy.ndimage import affine_transform

import cryomaxcut
from cryomaxcut import pipeline
from cryomaxcut.alignment.lines import CommonLines, packed, true_angles
from cryomaxcut.analysis.agreement import compare
from cryomaxcut.continuum.latent import Latent
from cryomaxcut.imaging.poses import angles_between, from_euler, random_rotations, registered, to_euler
from cryomaxcut.imaging.symmetry import operators
from cryomaxcut.io.particles import ANGLES, read_particles
from cryomaxcut.io.star import Table, read_star, write_star
from cryomaxcut.mixture.e_step import e_step
from cryomaxcut.mixture.refinement import iterate
from cryomaxcut.runtime.executor import Executor
from cryomaxcut.runtime.machine import machine_memory
from cryomaxcut.runtime.progress import Progress
from cryomaxcut.selection.decision import Judge, Route
from cryomaxcut.selection.null_models import Candidate, nulls_of_classes
from cryomaxcut.simulate import simulate
from cryomaxcut.simulation.particles import Simulation
from cryomaxcut.simulation.phantom import phantom_states
from cryomaxcut.simulation.recipe import Recipe
from cryomaxcut.stages.consensus import subset_consensus
from cryomaxcut.stages.subset import read_subset


def require(program=None, module=None):
    """Skip without an outside program; in CI, fail."""
    if (program and not shutil.which(program)) or (module and not importlib.util.find_spec(module)):
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {' and '.join(filter(None, (program, module)))}")


@dataclass
class Data:
    folder: Path
    simulation: Simulation

    @property
    def star(self):
        return self.folder / "particles.star"

    @property
    def labels(self):
        return self.simulation.labels

    def images(self):
        return mrcfile.read(self.folder / "particles.mrcs").copy()

    def tables(self):
        return read_star(self.star)

    def classify(self, classes, output, star="particles.star", **options):
        return cryomaxcut.classify(self.folder / star, classes, output, **{"threads": 2, **options})

    def accuracy(self, results):
        return compare(results.labels, self.labels).accuracy

    def variant(self, folder, tables=None, images=None):
        """A copy in `folder` with other tables or images; returns its STAR file."""
        folder.mkdir(parents=True, exist_ok=True)
        write_stack(folder / "particles.mrcs", self.images() if images is None else images)
        return save_star(folder / "particles.star", tables or self.tables())


def make_data(folder, box=32, states=2, maps=None, motion="binding", molecule=0, **recipe):
    maps = phantom_states(box, states, molecule, motion) if maps is None else maps
    return Data(folder, simulate(maps, folder, Recipe(**{"pixel_size_angstrom": 256 / box, **recipe})))


def save_star(path, tables):
    with open(path, "wb") as file:
        write_star(file, tables)
    return path


def write_stack(path, images):
    with mrcfile.new(path, overwrite=True) as file:
        file.set_data(np.zeros_like(images))
        file.set_image_stack() if images.ndim == 3 else None
        file.data[:] = images


def relion30(optics, table, block="images"):
    old = Table(
        block, {name: column for name, column in table.columns.items() if "Angst" not in name and "Optics" not in name}
    )
    for name in ("rlnVoltage", "rlnSphericalAberration", "rlnAmplitudeContrast"):
        old.columns[name] = np.repeat(optics.columns[name], len(table))
    pixel = optics.numbers("rlnImagePixelSize")[0]
    for axis in "XY":
        old.set(f"rlnOrigin{axis}", table.numbers(f"rlnOrigin{axis}Angst") / pixel)
    old.set("rlnMagnification", [140_000 / pixel] * len(table))
    old.set("rlnDetectorPixelSize", [14] * len(table))
    return old


def without(table, *names):
    return Table(table.name, {name: column for name, column in table.columns.items() if name not in names})


def assert_same_particles(particles, data):
    """That the `particles` were read as those of the clean `data` are."""
    clean = read_particles(data.star, cryomaxcut.Options())
    assert np.allclose(particles.pixel_sizes, clean.pixel_sizes)
    assert np.allclose(particles.rotations, clean.rotations, atol=1e-5)
    assert np.allclose(particles.shifts, clean.shifts, atol=1e-5)
    assert np.allclose(particles.ctf.coefficients, clean.ctf.coefficients, rtol=1e-4, atol=1e-3)
    assert np.array_equal(particles.stacks.index, clean.stacks.index)


def output_table(results, name="particles.star"):
    return read_star(results.folder / name)[-1]


def command_line(*arguments):
    return [sys.executable, "-m", "cryomaxcut", *map(str, arguments)]


def command(*arguments, launcher=(), **options):
    return subprocess.run(
        [*launcher, *command_line(*arguments)], capture_output=True, text=True, timeout=600, **options
    )


def ball(box, centre, radius):
    """A soft ball; `centre` (x, y, z) and `radius` are fractions of the box."""
    z, y, x = (np.indices((box,) * 3) - box // 2) / box
    distance = np.sqrt((x - centre[0]) ** 2 + (y - centre[1]) ** 2 + (z - centre[2]) ** 2)
    return (1 / (1 + np.exp(np.minimum((distance - radius) * 2 * box, 50)))).astype("f4")


def without_a_third(volume):
    """The `volume` without the third of its mass that lies furthest along x."""
    mass = np.cumsum(volume.clip(0).sum((0, 1)))
    return (
        volume / (1 + np.exp(np.arange(len(volume)) - np.interp(2 / 3, mass / mass[-1], np.arange(len(volume))))) ** 2
    )


def rotations_of(table):
    return from_euler(np.stack([table.numbers(name) for name in ANGLES], 1))


def set_rotations(table, rotations):
    for name, angles in zip(ANGLES, to_euler(rotations).T):
        table.set(name, angles)


def symmetric(volume, group):
    centre = np.full(3, len(volume) // 2)
    return sum(affine_transform(volume, g[::-1, ::-1], centre - g[::-1, ::-1] @ centre) for g in operators(group))


def symmetric_molecule(group, seed, box=32):
    """One subunit of 12 blobs, off every axis, for each element of `group`."""
    rng, grid = np.random.default_rng(seed), np.arange(box) - box // 2
    places = ((rng.normal(0, 0.04, (12, 3)) + np.array([0.2, 0.05, 0.1])) @ operators(group)).reshape(-1, 3) * box
    x, y, z = np.exp(-0.5 * (grid - places.T[:, :, None]) ** 2)
    return np.einsum("bz,by,bx->zyx", z, y, x).astype("f4")


def at_sites(volume, group, pattern):
    """The sum of the copies of a `volume` under the elements of `group`, each with its amount in a `pattern`."""
    centre = np.full(3, len(volume) // 2)
    turns = ((amount, g[::-1, ::-1]) for amount, g in zip(pattern, operators(group)) if amount)
    return sum((amount * affine_transform(volume, g, centre - g @ centre) for amount, g in turns), 0 * volume)


def refined_in(group, folder, maps, **recipe):
    """Particles of some `maps`, each at any of the poses that the `group` makes equal."""
    data = make_data(folder, maps=maps, pixel_size_angstrom=6, **recipe)
    (optics, table), elements = data.tables(), operators(group)
    turns = np.random.default_rng(recipe.get("seed", 0)).integers(len(elements), size=len(table))
    set_rotations(table, elements[turns] @ rotations_of(table))
    save_star(data.star, [optics, table])
    return data


def ligand_maps(group, patterns, molecule=0, density=0.6):
    """A symmetric molecule for each of some `patterns`, with a ligand at the sites that it marks."""
    core = symmetric_molecule(group, molecule)
    ligand = density * core.max() * ball(32, (0.17, 0.12, -0.08), 0.055)
    return [core + at_sites(ligand, group, pattern) for pattern in patterns]


def binding_case(group, occupancy, coupling, rng):
    """Patterns of a group's sites and their shares. Two neighbours on a ring that agree gain `coupling` nats."""
    sites = len(operators(group))
    patterns = (np.arange(2**sites)[:, None] >> np.arange(sites)) & 1
    agreeing = np.sum(patterns == np.roll(patterns, 1, 1), 1)
    shares = np.exp(patterns.sum(1) * np.log(occupancy / (1 - occupancy)) + coupling * agreeing)
    codes = np.min([np.roll(patterns, turn, 1) @ 2 ** np.arange(sites) for turn in range(sites)], 0)
    kinds, which = np.unique(codes, return_inverse=True)
    counts = rng.multinomial(10**4, np.bincount(which, shares) / shares.sum())
    return patterns[kinds[counts > 0]], counts[counts > 0] / counts.sum()


def two_conditions(folder, shares, particles=700, snr=0.15, molecule=0, seed=0, scale=1.02):
    """Two sets of faint states, with these `shares` of the second. They differ in defocus, noise, ice and `scale`."""
    maps, centre = phantom_states(32, 2, molecule), np.full(3, 16)
    larger = [3 * affine_transform(one, np.eye(3) / scale, centre - centre / scale) for one in maps]
    optics = [(maps, dict(snr=snr), 0), (larger, dict(snr=0.7 * snr, ice=0.3), 8000)]
    sets = []
    for number, ((own, faults, farther), share) in enumerate(zip(optics, shares)):
        recipe = Recipe(particles, (1 - share, share), pixel_size_angstrom=8, seed=2 * seed + number, **faults)
        with mock.patch("cryomaxcut.simulation.particles.DEFOCUS_ANGSTROM", (10000 + farther, 22000 + farther)):
            sets.append(Data(folder / "ab"[number], simulate(own, folder / "ab"[number], recipe)))
    return sets


def crowded_case(rng, number, states=1):
    """Arguments of `make_data` for a dense layer, and the symmetry to give. The molecule and that go by `number`."""
    group, seed = ("C1", "D7", "O")[number % 3], int(rng.integers(10**6))
    maps = phantom_states(32, states, seed)
    if group != "C1":
        core = symmetric_molecule(group, seed)
        body = ball(32, (0, 0, 0), 0.28) - ball(32, (0, 0, 0), 0.17)
        core += 0.3 * core.max() * body * (group == "O")  # a hollow shell, like ferritin
        ligand = symmetric(ball(32, (0.1, 0.04, 0.13), 0.05), group)
        maps = [core + 0.5 * state * core.max() * ligand / ligand.max() for state in range(states)]
    recipe = dict(particles=int(rng.integers(1000, 3000)), snr=float(np.exp(rng.uniform(np.log(0.15), np.log(1.5)))))
    recipe.update(layer=rng.uniform(0.4, 0.9), ice=rng.uniform(0, 0.5), pixel_size_angstrom=6, seed=seed)
    return dict(maps=maps, **recipe), group if number // 3 % 2 else "C1"


def expanded_by_symmetry(data, group, folder):
    """A STAR file in `folder` with all the particles once for each element of `group`."""
    (optics, table), elements = data.tables(), operators(group)
    expanded = table.take(np.tile(np.arange(len(table)), len(elements)))
    set_rotations(expanded, (elements[:, None] @ rotations_of(table)).reshape(-1, 3, 3))
    return data.variant(folder, [optics, expanded])


def set_places(table, rows, offsets=0):
    table.set("rlnMicrographName", rows // 20, "micrograph%d.mrc")
    table.set("rlnCoordinateX", 100 + rows % 20 * 50 + offsets)
    table.set("rlnCoordinateY", 100 + rows % 3 * 50)


def decide_split(halves):
    return Judge().accept(Route.CUT, Candidate(halves), nulls_of_classes(2))


def correlation(first, second):
    return np.corrcoef(np.ravel(first), np.ravel(second))[0, 1]


def low_pass(volume, fraction_of_nyquist):
    k = np.sqrt(sum(axis**2 for axis in np.ix_(*[np.fft.fftfreq(len(volume))] * 3)))
    return np.fft.ifftn(np.fft.fftn(volume) * (k <= fraction_of_nyquist / 2)).real


def point(pointer, protocol, output):
    pointer.set(protocol)
    pointer.setExtended(output)


def import_star(project, star, pixel=8.0, voltage=300, cs=2.7, label=None, **parameters):
    from pwem.protocols import ProtImportParticles
    from scipion_home import launch

    protocol = project.newProtocol(
        ProtImportParticles,
        importFrom=ProtImportParticles.IMPORT_FROM_RELION,
        starFile=str(star),
        samplingRate=pixel,
        voltage=voltage,
        sphericalAberration=cs,
        amplitudeContrast=0.1,
        magnification=50000,
        **parameters,
    )
    protocol.setObjLabel(label or protocol.getObjLabel())
    return launch(project, protocol)


def new_classification(project, source, output="outputParticles", **parameters):
    from cryomaxcut_plugin.protocols import ProtMaxCutClassify3D

    protocol = project.newProtocol(ProtMaxCutClassify3D, **{"numberOfClasses": 2, "numberOfThreads": 1, **parameters})
    point(protocol.inputParticles, source, output)
    return protocol


def classes_by_id(classes):
    return {particle.getObjId(): item.getObjId() for item in classes for particle in item}


def accuracy_by_id(classes, labels):
    found = classes_by_id(classes)
    return compare(np.array(list(found.values())), labels[np.array(list(found)) - 1]).accuracy


def write_model(path, places):
    """A PDB file of carbon atoms at (n, 3) `places` in Å, and a water that must not count."""
    lines = [
        f"ATOM  {number:5d}  CA  ALA A{number:4d}    {x:8.3f}{y:8.3f}{z:8.3f}  1.00 30.00           C"
        for number, (x, y, z) in enumerate(places, 1)
    ]
    water = "HETATM 9999  O   HOH W   1     500.000   0.000   0.000  1.00 30.00           O"
    path.write_text("\n".join([*lines, water, "END", ""]))
    return path


def job_of(star, **options):
    """For tests of single stages. Nothing is written."""
    checked, stars = cryomaxcut.Options(**options), star if isinstance(star, list) else [star]
    return pipeline._prepare(stars, stars[0].parent / "unused", checked, Executor(), Progress(), machine_memory())


def consensus_of(job, radius):
    """The fit of one map to the job's subset, and its whitening."""
    subset = read_subset(job)
    return subset_consensus(job, subset, job.particles.poses(subset.rows), radius, True)


def fit_from(consensus, probabilities):
    """The fit after one M step from classes with these (N, K) `probabilities`."""
    twins = consensus.estimate.replicate(probabilities.mean(0))
    return iterate(e_step(consensus.sample, twins, probabilities), 1)


def ctf_of(star):
    """Each particle's CTF, laid out as the rfft2 of its image."""
    particles = read_particles(star, cryomaxcut.Options())
    box, pixel = particles.box, particles.pixel_size_angstrom
    frequencies = np.array(np.meshgrid(np.fft.rfftfreq(box, pixel), np.fft.fftfreq(box, pixel))).reshape(2, -1)
    return particles.ctf.evaluate(slice(None), frequencies).reshape(-1, box, box // 2 + 1)


def filtered(images, gains):
    return np.fft.irfft2(np.fft.rfft2(images) * gains).astype("f4")


def snapshot(folder):
    """Everything below a folder, with the bytes of its files."""
    return {path.relative_to(folder): path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def made_lines(rng, labels, error=0.0, right_within=1.0, right_between=0.0):
    count = len(labels)
    rotations = random_rotations(count, rng)
    angles = true_angles(rotations, rotations) + np.pi * np.tri(count) + rng.uniform(-error, error, (count, count))
    luck = np.triu(rng.random((count, count)))
    right = luck + luck.T < np.where(labels[:, None] == labels, right_within, right_between)
    return CommonLines(
        packed(np.where(right, angles, rng.uniform(-np.pi, np.pi, angles.shape))), Executor(2)
    ), rotations


def median_error(found, truth):
    return np.median(angles_between(registered(found, truth), truth))


def seen(points, rng):
    """Each point through a view of its own, with noise: the views, the observations and their `Latent`."""
    count, size = points.shape
    views = rng.normal(size=(count, 8, size)) / np.sqrt(8)
    images = np.einsum("npd,nd->np", views, points) + rng.normal(size=(count, 8))
    return (
        views,
        images,
        Latent(np.einsum("npd,np->nd", views, images), views.transpose(0, 2, 1) @ views, np.ones(count)),
    )
