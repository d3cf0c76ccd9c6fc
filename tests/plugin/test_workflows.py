"""Whole workflows: beside RELION, and from a template."""

import re
import subprocess
import sys
from pathlib import Path

import mrcfile
import numpy as np
import pytest
from helpers import accuracy_by_id, correlation, import_star, make_data, new_classification, point, require
from pwem.protocols import ProtImportVolumes
from pyworkflow.object import Integer
from pyworkflow.project import Manager
from scipion_home import launch

import cryomaxcut_plugin
from cryomaxcut.imaging.poses import angles_between
from cryomaxcut.io.star import read_star

TEMPLATES = Path(cryomaxcut_plugin.__file__).parent / "templates"


def in_two_optics_groups(imported):
    """Scipion's import drops optics groups, so they are added as RELION's protocols would."""
    from relion.convert import OpticsGroups

    particles = imported._createSetOfParticles("_grouped")
    particles.copyInfo(imported.outputParticles)
    groups = OpticsGroups.fromImages(particles)
    groups.add(groups.first()._replace(rlnOpticsGroup=2, rlnOpticsGroupName="second", rlnSphericalAberration=2.6))
    groups.toImages(particles)
    for particle in imported.outputParticles:
        particle._rlnOpticsGroup = Integer(particle.getObjId() % 2 + 1)
        particles.append(particle)
    imported._defineOutputs(outputGrouped=particles)
    return imported


def test_between_two_runs_of_relion(project, tmp_path):
    require("relion_refine_mpi", "relion")
    from relion.protocols import ProtRelionClassify3D, ProtRelionRefine3D

    data = make_data(tmp_path, particles=400, snr=1.5, shift_pixels=0.5, angle_error_degrees=8)
    reference = launch(
        project, project.newProtocol(ProtImportVolumes, filesPath=str(tmp_path / "true_map_1.mrc"), samplingRate=8)
    )
    shared = dict(doGpu=False, numberOfThreads=1, maskDiameterA=200, initialLowPassFilterA=30, offsetSearchRangePix=2)
    shared["extraParams"] = "--random_seed 1 --skip_gridding"
    # Local searches only: these are too few particles for RELION to find the angles from nothing.
    refined = project.newProtocol(
        ProtRelionRefine3D,
        numberOfMpi=3,
        angularSamplingDeg=2,
        localSearchAutoSamplingDeg=2,
        copyAlignment=True,
        useFinerSamplingFaster=True,
        **shared,
    )
    point(refined.inputParticles, in_two_optics_groups(import_star(project, data.star)), "outputGrouped")
    point(refined.referenceVolume, reference, "outputVolume")
    ours = launch(project, new_classification(project, launch(project, refined)))
    assert accuracy_by_id(ours.outputClasses, data.labels) > 0.93

    before = {particle.getObjId(): particle.clone() for particle in refined.outputParticles}
    assert (
        ours.outputParticles_001.getAcquisition().opticsGroupInfo.get()
        == refined.outputParticles.getAcquisition().opticsGroupInfo.get()
    )
    errors = []
    for particle in ours.outputParticles_001:
        origin = before[particle.getObjId()]
        assert (particle._rlnRandomSubset, particle._rlnOpticsGroup) == (
            origin._rlnRandomSubset,
            origin._rlnOpticsGroup,
        )
        errors.append(angles_between(*(p.getTransform().getMatrix()[None, :3, :3] for p in (particle, origin))))
    assert np.median(errors) < 5

    after = project.newProtocol(
        ProtRelionClassify3D,
        numberOfMpi=1,
        numberOfClasses=1,
        numberOfIterations=2,
        doImageAlignment=False,
        copyAlignment=True,
        **shared,
    )
    point(after.inputParticles, ours, "outputParticles_001")
    point(after.referenceVolume, ours, "outputVolumes.1")
    arrived = [p.clone() for item in launch(project, after).outputClasses for p in item]
    assert sorted(p.getObjId() for p in arrived) == sorted(ours.outputParticles_001.getIdSet())
    optics, handed = read_star(Path(after._getPath("input_particles.star")))
    assert optics.numbers("rlnSphericalAberration").tolist() == [2.7, 2.6]
    assert np.array_equal(handed.numbers("rlnOpticsGroup"), handed.numbers("rlnImageId") % 2 + 1)
    found, truth = np.array([p.getTransform().getMatrix()[:3, :3] for p in arrived]), data.simulation.poses.rotations
    assert np.median(angles_between(found, truth[[p.getObjId() - 1 for p in arrived]])) < 5


def test_relions_protocols_take_our_maps_and_masks(small, project):
    require("relion_postprocess", "relion")
    from relion.protocols import ProtRelionCreateMask3D, ProtRelionPostprocess

    ours = launch(project, new_classification(project, import_star(project, small.star), molecularMass=500))
    entry = ours.results().classes[1]
    assert any("kDa" in line for line in ours.summary())
    assert f"{entry['masked_resolution_angstrom']:.1f} Å" in ours.methods()[0]
    for name in ("outputFilteredVolumes", "outputSharpenedVolumes", "outputLocalResolution"):
        assert [(volume.getDim(), volume.getSamplingRate()) for volume in getattr(ours, name)] == [((32,) * 3, 8)] * 2
    frequencies, values = ours.outputFSCs[2].getData()
    assert (frequencies[-1], list(values)) == (pytest.approx(15 / 256), entry["masked_fsc"])

    post = project.newProtocol(ProtRelionPostprocess, relionInput=False, doAutoBfactor=False, bfactor=-100)
    point(post.inputVolume, ours, "outputVolumes.2")
    point(post.solventMask, ours, "outputMask_002")
    masked = project.newProtocol(ProtRelionCreateMask3D, threshold=0.01)
    point(masked.inputVolume, ours, "outputFilteredVolumes.2")
    assert launch(project, post).outputVolume.getDim() == launch(project, masked).outputMask.getDim() == (32,) * 3


def run_template(template, name, log_path, timeout_seconds, **fields):
    """In a project of this `name`. Returns what `cryomaxcut_plugin.wait` printed, and the runs."""
    scipion, fields = (
        [sys.executable, "-m", "scipion"],
        dict(fields, project_name=name, voltage=300, cs=2.7, contrast=0.1),
    )
    with open(log_path, "w") as log:  # not a pipe: the scheduled runs would hold it open
        subprocess.run(
            [
                *scipion,
                "template",
                template,
                "--nogui",
                *map("{0[0]}={0[1]}".format, fields.items()),
            ],
            check=True,
            stdout=log,
            stderr=log,
            stdin=subprocess.DEVNULL,
        )
    waited = subprocess.run(
        [*scipion, "python", "-m", "cryomaxcut_plugin.wait", name, "--timeout", str(timeout_seconds)],
        capture_output=True,
        text=True,
    )
    assert waited.returncode == 0, waited.stdout + waited.stderr
    return waited.stdout, Manager().loadProject(name).getRuns()


def test_a_template_runs_headless(small, tmp_path):
    printed, runs = run_template(
        "cryomaxcut_plugin-classify", "classify", tmp_path / "log", 400, particles=small.star, pixel=8, classes=2
    )
    assert "evidence of 2 distinct states" in printed
    assert accuracy_by_id(runs[-1].outputClasses, small.labels) > 0.98


@pytest.mark.parametrize("name", ["classify", "demo", "relion"])
def test_a_template_has_one_first_protocol_and_the_defaults_of_a_new_run(name, project):
    """Scipion schedules all that follows each, so with two, a refinement would run twice at once in one folder."""
    require(module="relion")
    text = (TEMPLATES / f"{name}.json.template").read_text()
    with_defaults = re.sub(r"~[^|]*\|([^|]*)[^~]*~", r"\1", text[text.index("[") :])
    runs = list(project.loadProtocols(jsonStr=with_defaults).values())
    assert len(project.getGraphFromRuns(runs).getRoot().getChildren()) == 1
    (ours,) = (run for run in runs if run.getClassName() == "ProtMaxCutClassify3D")
    assert (ours.symmetryGroup.get(), ours.imposeSymmetry.get(), ours.leaveOutJunk.get()) == ("auto", False, True)


def test_the_relion_template_runs_to_its_end(tmp_path):
    """With RELION's searches made local: a step of its global ones takes 7 minutes for 300 images of 20 px."""
    require("relion_refine_mpi", "relion")
    data = make_data(tmp_path, particles=400, snr=1.5, shares=(3, 2), shift_pixels=0.5, angle_error_degrees=8)
    local = '"angularSamplingDeg": 2, "localSearchAutoSamplingDeg": 2, "copyAlignment": true, "offsetSearchRangePix": 2'
    local += ', "useFinerSamplingFaster": true, "extraParams": "--random_seed 1 --skip_gridding"'
    template = tmp_path / "relion.json.template"
    template.write_text((TEMPLATES / template.name).read_text().replace('"doGpu"', f'{local}, "doGpu"'))
    fields = dict(particles=data.star, reference=tmp_path / "true_map_1.mrc", pixel=8, classes=2)
    *_, ours, refined = run_template(template, "relion", tmp_path / "log", 3000, **fields)[1]
    assert accuracy_by_id(ours.outputClasses, data.labels) > 0.95
    assert Path(refined.getProject().path, refined.getScheduleLog()).read_text().count("Launching the protocol") == 1
    assert refined.outputParticles.getIdSet() == ours.outputParticles_001.getIdSet()
    assert correlation(mrcfile.read(refined.outputVolume.getFileName()), data.simulation.maps[0]) > 0.8
