"""States, motions and disorder are told apart, and a motion comes with all that shows it."""

import base64
import io
import re

import mrcfile
import numpy as np
import pytest
from helpers import command, correlation, import_star, make_data, new_classification, output_table, require
from PIL import Image
from pwem.objects import ParticleFlex, SetOfParticlesFlex
from scipion_home import launch

from cryomaxcut.report.results import Results
from cryomaxcut.simulation.molecule import Molecule

SMALL = dict(box=24, particles=600, snr=1.0)


def counts(results):
    return results.summary["evidence"]["supported_classes"], len(results.motions)


def likeness(results, true):
    """Of the coordinate that is most like `true`."""
    table = output_table(results)
    return max(abs(correlation(table.numbers(f"cmcMotion{motion['number']}"), true)) for motion in results.motions)


@pytest.fixture(scope="module")
def swing(tmp_path_factory):
    return make_data(tmp_path_factory.mktemp("swing"), states=1, motion_degrees=(50,), **SMALL)


@pytest.fixture(scope="module")
def steps(swing, tmp_path_factory):
    return swing.classify(4, tmp_path_factory.mktemp("steps"), threads=1)


def test_a_swing_is_one_motion_and_the_classes_are_its_steps(swing, steps):
    assert counts(steps) == (1, 1)
    assert steps.heterogeneous
    assert likeness(steps, swing.simulation.motions[:, 0]) > 0.95
    order = np.lexsort([steps.labels, output_table(steps).numbers("cmcMotion1")])  # the table rounds some to a tie
    assert np.all(np.diff(steps.labels[order]) >= 0)
    assert np.bincount(steps.labels).tolist() == [0, 150, 150, 150, 150]
    assert re.match("One state, which moves.*The 4 classes are steps along motion 1", steps.summary["verdict"])
    assert (steps.warnings, steps.summary["disorder"]) == ([], None)


def test_the_series_changes_step_by_step_where_the_domain_is(swing, steps):
    (motion,) = steps.motions
    maps = np.array([mrcfile.read(steps.folder / step["map"]) for step in motion["steps"]])
    change = maps[-1] - maps[0]
    assert np.all(np.diff(np.tensordot(maps, change, 3)) > 0)
    assert sum(step["particles"] for step in motion["steps"]) == 600
    domain = Molecule(swing.simulation.maps, 1).domains[0].mask
    assert domain.flat[np.abs(change).argmax()] > 0.5
    assert domain[tuple(np.round(np.array(motion["place"]) * 24).astype(int))] > 0.5


def test_the_report_is_animated(steps):
    (data,) = re.findall('data:image/gif;base64,([^"]*)', (steps.folder / "report.html").read_text("utf-8"))
    animation, frames = Image.open(io.BytesIO(base64.b64decode(data))), set()
    for frame in range(animation.n_frames):
        animation.seek(frame)
        frames.add(animation.convert("L").crop((0, 60, *animation.size)).tobytes())  # below the title
    assert len(frames) == len(steps.motions[0]["steps"])


def test_two_ranks_find_the_motion_of_one(swing, steps, tmp_path):
    require("mpirun", "mpi4py")
    done = command("classify", swing.star, "-k", 4, "-o", tmp_path, launcher=("mpirun", "-n", "2"))
    assert done.returncode == 0, done.stderr
    two = Results.load(tmp_path)
    assert counts(two) == (1, 1)
    assert likeness(two, output_table(steps).numbers("cmcMotion1")) > 0.999


def test_two_motions_also_in_the_particles_that_the_search_did_not_see(tmp_path, monkeypatch):
    monkeypatch.setattr("cryomaxcut.stages.subset.SUBSET", 700)
    data = make_data(tmp_path, states=1, motion_degrees=(50, 50), **{**SMALL, "particles": 1000})
    results = data.classify("auto", tmp_path / "out", threads=1)
    assert counts(results) == (1, 2)
    assert min(likeness(results, true) for true in data.simulation.motions.T) > 0.93


def test_a_motion_that_two_states_share_slices_neither(tmp_path):
    data = make_data(tmp_path, motion_degrees=(50,), molecule=3, **{**SMALL, "particles": 3000})
    results = data.classify("auto", tmp_path / "out", threads=1)
    assert counts(results) == (2, 1)
    assert max(len(decision["shares"]) for decision in results.summary["decisions"]) == 2


def test_a_belt_is_disorder_and_hides_no_state(tmp_path):
    data = make_data(tmp_path, belt=0.5, **SMALL)
    results = data.classify("auto", tmp_path / "out", threads=1)
    assert counts(results) == (2, 0)
    assert data.accuracy(results) > 0.97
    assert "disordered" in results.summary["verdict"]
    power = mrcfile.read(results.folder / "disorder.mrc") ** 2
    assert power[9:16].sum() > 0.9 * power.sum()  # the belt lies around the z axis, at half height


def test_the_verdict_gives_both_readings_of_states_that_the_noise_could_make_of_a_motion(tmp_path):
    data = make_data(tmp_path, motion="hinge", box=24, particles=1500, snr=0.025)
    results = data.classify("auto", tmp_path / "auto", threads=1)
    assert counts(results) == (1, 1)
    assert "States that lie too close for a valley to show" in results.summary["verdict"]
    results = data.classify(2, tmp_path / "two", threads=1)
    assert data.accuracy(results) > 0.83
    assert (counts(results), results.summary["unresolved_pairs"]) == ((2, 0), [[1, 2]])
    assert "cannot tell a gap from a continuum" in results.summary["verdict"]
    assert results.summary["expected_accuracy"] < results.probabilities.max(1).mean() - 0.02


def test_a_faint_swing_is_one_state(tmp_path):
    data = make_data(tmp_path, box=48, states=1, particles=1500, motion_degrees=(40,), pixel_size_angstrom=5.0)
    assert counts(data.classify("auto", tmp_path / "out", threads=1)) == (1, 1)


def test_the_landscape_has_a_well_at_each_state(small, small_result):
    arrays = small_result.diagnostics
    places, wells = np.linspace(*arrays["landscape_limits"][0], len(arrays["landscape"])), arrays["landscape_classes"]
    distances = np.abs(places[:, None] - wells[:, 0]) / np.ptp(wells)
    populations = [entry["population"] for entry in small_result.classes]
    assert arrays["landscape"] @ (distances < 0.3) == pytest.approx(populations, abs=0.05)


def test_states_and_a_motion_in_scipion(project, tmp_path):
    from cryomaxcut_plugin.viewers import MaxCutViewer

    data = make_data(tmp_path, motion_degrees=(50,), **SMALL)
    protocol = launch(
        project, new_classification(project, import_star(project, data.star, 256 / 24), numberOfClasses=5)
    )
    results, flex = protocol.results(), protocol.outputParticlesFlex
    assert counts(results) == (2, 1)
    assert data.accuracy(results) > 0.98
    assert (type(flex), type(flex.getFirstItem())) == (SetOfParticlesFlex, ParticleFlex)
    assert (flex.getFlexInfo().getProgName(), flex.hasCTF(), flex.hasAlignmentProj()) == ("cryomaxcut", True, True)
    places = {particle.getObjId(): float(*particle.getZFlex()) for particle in flex}
    assert abs(correlation(list(places.values()), data.simulation.motions[np.array(list(places)) - 1, 0])) > 0.9
    for particles in (flex, protocol.outputParticles_001, protocol.outputClasses[2]):
        assert all(particle._cmcMotion1.get() == places[particle.getObjId()] for particle in particles)
    series = [(volume._cmcMotion1.get(), volume.getDim()) for volume in protocol.outputMotion_001]
    assert series == sorted((step["coordinate"], (24, 24, 24)) for step in results.motions[0]["steps"])

    viewer = MaxCutViewer(project=project, protocol=protocol)
    viewer.setProtocol(protocol)
    shows = viewer._getVisualizeDict()
    for name in ("animation", "series", "histogram", "landscape"):
        (plotter,) = shows[name](name)
        plotter.getFigure().canvas.draw()  # which starts an animation
        plotter.getFigure().savefig(picture := io.BytesIO(), format="rgba")
        assert np.frombuffer(picture.getvalue(), np.uint8).std() > 10
        plotter.close()
    assert {type(shows[name](name)[0]).__name__ for name in ("flex", "seriesInScipion")} == {"MDView"}
    viewer.motion.set(2)
    assert shows["series"]("series")[0].getMessage() == "Choose a motion from 1 to 1."

    still = new_classification(project, protocol, "outputParticlesFlex", method=1, iterations=1)
    again = launch(project, still)
    assert again.outputParticles_001.getDim() == flex.getDim() == (24, 24, 1)
    assert not hasattr(again.outputParticles_001.getFirstItem(), "_cmcMotion1")
