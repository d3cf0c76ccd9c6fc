"""Whole workflows: beside RELION, and from a template."""

import subprocess
import sys

import numpy as np
from helpers import accuracy_by_id, import_star, make_data, new_classification, point, require
from pwem.protocols import ProtImportVolumes
from pyworkflow.project import Manager
from scipion_home import launch

from cryomaxcut.imaging.poses import angles_between


def test_between_two_runs_of_relion(project, tmp_path):
    require("relion_refine_mpi", "relion")
    from relion.protocols import ProtRelionClassify3D, ProtRelionRefine3D

    data = make_data(tmp_path, particles=200, snr=2.0, shift_pixels=0.5)
    reference = launch(
        project, project.newProtocol(ProtImportVolumes, filesPath=str(tmp_path / "true_map_1.mrc"), samplingRate=8)
    )
    shared = dict(doGpu=False, numberOfThreads=1, maskDiameterA=200, initialLowPassFilterA=30, offsetSearchRangePix=2)
    refined = project.newProtocol(
        ProtRelionRefine3D, numberOfMpi=3, angularSamplingDeg=1, localSearchAutoSamplingDeg=2, **shared
    )
    point(refined.inputParticles, import_star(project, tmp_path / "no_poses.star"), "outputParticles")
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
    arrived = list(p.clone() for item in launch(project, after).outputClasses for p in item)
    assert sorted(p.getObjId() for p in arrived) == sorted(ours.outputParticles_001.getIdSet())
    found, truth = np.array([p.getTransform().getMatrix()[:3, :3] for p in arrived]), data.simulation.poses.rotations
    assert np.median(angles_between(found, truth[[p.getObjId() - 1 for p in arrived]])) < 8


def test_a_template_runs_headless(small, tmp_path):
    scipion = [sys.executable, "-m", "scipion"]
    with open(tmp_path / "log", "w") as log:  # not a pipe: the scheduled runs would hold it open
        subprocess.run(
            [
                *scipion,
                "template",
                "cryomaxcut_plugin-classify",
                "--nogui",
                "project_name=headless",
                f"particles={small.star}",
                "pixel=8",
                "classes=2",
                "voltage=300",
                "cs=2.7",
                "contrast=0.1",
            ],
            check=True,
            stdout=log,
            stderr=log,
            stdin=subprocess.DEVNULL,
        )
    waited = subprocess.run(
        [*scipion, "python", "-m", "cryomaxcut_plugin.wait", "headless", "--timeout", "400"],
        capture_output=True,
        text=True,
    )
    assert waited.returncode == 0, waited.stdout + waited.stderr
    assert "evidence of 2 distinct states" in waited.stdout
    protocol = Manager().loadProject("headless").getRuns()[-1]
    assert accuracy_by_id(protocol.outputClasses, small.labels) > 0.98
