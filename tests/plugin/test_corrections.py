"""What a run corrects reaches Scipion's sets, as scipion-em-relion then writes them."""

import numpy as np
import pytest
from geometry_cases import BOX, PIXEL, two_data_sets
from helpers import ctf_of, filtered, import_star, make_data, new_classification, require, rotations_of
from pyworkflow.object import Float, Integer, Pointer
from scipion_home import launch

from cryomaxcut.imaging.poses import angles_between, from_euler
from cryomaxcut.imaging.similarity import Similarity
from cryomaxcut.io.optics import Columns
from cryomaxcut.io.star import read_star


def as_relion_gets(particles, path):
    require(module="relion")
    from relion.convert import writeSetOfParticles

    writeSetOfParticles(particles, str(path))
    optics, table = read_star(path)
    return Columns(table, optics)


def with_attributes(imported, tilt, **attributes):
    """Scipion's import drops optics groups and most labels, so they are added as RELION's protocols would."""
    from relion.convert import OpticsGroups

    particles = imported._createSetOfParticles("_more")
    particles.copyInfo(imported.outputParticles)
    groups = OpticsGroups.fromImages(particles)
    groups.addColumns(rlnBeamTiltX=tilt, rlnBeamTiltY=0.0)
    groups.toImages(particles)
    for particle in imported.outputParticles:
        particle._rlnOpticsGroup = Integer(1)
        for name, value in attributes.items():
            setattr(particle, name, Float(value))
        particles.append(particle)
    imported._defineOutputs(outputMore=particles)
    return imported


def test_the_defocus_the_sign_and_premultiplication(project, tmp_path):
    data = make_data(tmp_path / "data", states=1, particles=400, snr=0.5, pixel_size_angstrom=4.4)
    (optics, table), images = data.tables(), filtered(data.images(), ctf_of(data.star))
    images[::4] *= -1
    for name in ("rlnDefocusU", "rlnDefocusV"):
        table.set(name, table.numbers(name) / 1e4)
    imported = import_star(project, data.variant(tmp_path, [optics, table], images), 4.4)
    run = launch(project, new_classification(project, imported))
    for particles in (run.outputParticles_001, run.outputClasses.getFirstItem()):
        columns = as_relion_gets(particles, tmp_path / "next.star")
        rows = columns.get("rlnImageId").astype(int) - 1
        assert columns.get("rlnDefocusU") == pytest.approx(data.tables()[1].numbers("rlnDefocusU")[rows], rel=1e-3)
        assert np.array_equal(columns.get("rlnCtfScalefactor"), np.where(rows % 4, 1, -1))
        assert columns.get("rlnCtfDataAreCtfPremultiplied").all()
    assert not imported.outputParticles.getAcquisition().opticsGroupInfo.get("").count("Premultiplied")


def test_each_condition_keeps_its_beam_tilt_and_loses_its_priors(project, tmp_path):
    require(module="relion")
    sets = [make_data(tmp_path / str(seed), particles=200, snr=1, seed=seed, angle_error_degrees=5) for seed in (0, 1)]
    first, second = (
        with_attributes(import_star(project, one.star), tilt, _rlnAnglePsiPrior=10)
        for one, tilt in zip(sets, (0.1, -0.2))
    )
    run = new_classification(project, first, "outputMore")
    run.otherConditions.append(Pointer(second, extended="outputMore"))
    particles = launch(project, run).outputParticles_001
    columns = as_relion_gets(particles, tmp_path / "next.star")
    assert columns.get("rlnBeamTiltX") == pytest.approx(np.where(columns.get("rlnImageId") > 200, -0.2, 0.1))
    assert not hasattr(particles.getFirstItem(), "_rlnAnglePsiPrior")


def test_a_second_set_gets_the_frame_of_the_first_and_its_true_pixel_size(project, tmp_path):
    turn = from_euler(np.array([[30.0, 80, -40]]))[0]
    sets = two_data_sets(tmp_path, Similarity(turn, scale=1.07), particles=400, snr=0.6)
    first, second = (import_star(project, one.star, PIXEL) for one in sets)
    run = new_classification(project, first)
    run.otherConditions.append(Pointer(second, extended="outputParticles"))
    columns = as_relion_gets(launch(project, run).outputParticles_001, tmp_path / "next.star")
    rows = columns.get("rlnImageId").astype(int) - 1
    sizes = columns.get("rlnImagePixelSize") / columns.get("rlnMagMat00")
    assert sizes == pytest.approx(PIXEL * np.where(rows < 400, 1, 1.07), rel=0.01)
    true = np.concatenate([one.simulation.poses.rotations for one in sets])[rows]
    assert np.quantile(angles_between(rotations_of(columns.table), true), 0.9) < 4
    shifts = np.concatenate([one.simulation.poses.shifts[:, 0] for one in sets])[rows]
    assert np.std(columns.get("rlnOriginXAngst") / columns.get("rlnImagePixelSize") - BOX * shifts) < 0.05
    again = launch(project, new_classification(project, run, "outputParticles_001")).results()
    assert (again.summary["frames"], again.heterogeneous) == ([], False)


def test_duplicates_have_an_output_of_their_own_and_a_b_factor_can_be_given(small, project, tmp_path):
    optics, table = small.tables()
    table = table.take(np.r_[:300, :40])
    table.columns.pop("rlnImageId", None)
    imported = import_star(project, small.variant(tmp_path, [optics, table]))
    run = launch(project, new_classification(project, imported, bFactor=-150))
    assert sorted(run.outputDuplicates.getIdSet()) == list(range(301, 341))
    assert len(run.outputParticles_001) + len(run.outputParticles_002) == 300
    assert [entry["b_factor"] for entry in run.results().classes] == [-150, -150]
