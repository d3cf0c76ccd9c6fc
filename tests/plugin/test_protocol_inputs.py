"""Scipion's sets as other protocols leave them, and its queue."""

import os
from pathlib import Path

import mrcfile
import numpy as np
import pytest
from helpers import accuracy_by_id, ball, import_star, make_data, new_classification, point
from pwem import objects, protocols
from pyworkflow.object import String
from pyworkflow.protocol.hosts import HostConfig
from scipion_home import launch

from cryomaxcut import Options
from cryomaxcut.io.mask import read_mask
from cryomaxcut.io.mrc import write_map
from cryomaxcut.io.particles import read_particles
from cryomaxcut_plugin import convert

OPTICS = """
data_optics

loop_
_rlnOpticsGroupName
_rlnOpticsGroup
_rlnMtfFileName
_rlnVoltage
_rlnImagePixelSize
_rlnCtfDataAreCtfPremultiplied
{} 1 {} 200.0 8.0 {}
"""


def test_imported_helical_segments_are_refused(small, project, tmp_path):
    optics, table = small.tables()
    table.set("rlnHelicalTubeID", np.arange(300) // 30 + 1, "%d")
    imported = import_star(project, small.variant(tmp_path, [optics, table]))
    subset = project.newProtocol(protocols.ProtSubSet, chooseAtRandom=True, nElements=100)
    point(subset.inputFullSet, imported, "outputParticles")
    for source in (imported, launch(project, subset)):
        assert "helical segments" in " ".join(new_classification(project, source).validate())


def test_optics_groups_with_odd_cells_and_premultiplied_2d_classes(small, project, tmp_path):
    from relion.convert import OpticsGroups

    imported = import_star(project, small.star)
    particles, star = imported.outputParticles, tmp_path / "input.star"
    groups = OpticsGroups.fromImages(particles)
    groups.addColumns(rlnMtfFileName="")
    groups.update(1, rlnVoltage=200.0, rlnOpticsGroupName="Data_1")
    for text in (groups.toString(), OPTICS.format("a", "", 0), OPTICS.format("Data_1", '""', 1)):
        particles.getAcquisition().opticsGroupInfo = String(text)
        convert.write_input(particles, star)
        assert read_particles(star, Options()).tables[0].numbers("rlnVoltage").tolist() == [200]
    assert read_particles(star, Options()).premultiplied.all()

    classes, stack = imported._createSetOfClasses2D(particles), str(small.folder / "particles.mrcs")
    classes.classifyItems(
        lambda particle, _: particle.setClassId(particle.getObjId() % 30 + 1),
        lambda item: item.setRepresentative(objects.Particle(location=(item.getObjId(), stack))),
    )
    classes.write()
    convert.write_input(classes, star)
    averages = read_particles(star, Options())
    assert (len(averages), averages.ctf, averages.premultiplied.any()) == (30, None, False)


def test_a_mask_keeps_its_origin(tmp_path):
    whole = ball(32, (0.2, -0.1, 0.05), 0.12)
    write_map(tmp_path / "cropped.mrc", whole[8:28, 3:23, 12:], 8.0, np.array([8, 3, 12]))
    mask = objects.VolumeMask(location=str(tmp_path / "cropped.mrc"))
    mask.setSamplingRate(8.0)
    convert.export_mask(mask, tmp_path / "mask.mrc")
    placed = read_mask(tmp_path / "mask.mrc", 32, 256.0).on([(np.arange(32) - 16) / 32] * 3)
    assert np.allclose(placed, whole, atol=0.01)


QUEUE = """[localhost]
PARALLEL_COMMAND = mpirun -np %_(JOB_NODES)d %_(COMMAND)s
NAME = local
SUBMIT_COMMAND = sh %_(JOB_SCRIPT)s > %_(JOB_SCRIPT)s.log 2>&1; echo 7
SUBMIT_TEMPLATE = %_(JOB_COMMAND)s
CANCEL_COMMAND = true %_(JOB_ID)s
CHECK_COMMAND = true %_(JOB_ID)s
QUEUES = {"local": [["QUEUE_FOR_JOBS", "Y", "Use queue for steps"]]}
"""


def test_steps_in_a_queue_give_their_own_error_and_a_mended_pixel_size(project, tmp_path):
    """The queue runs each job at once, and says nothing of its status, as real ones do."""
    data = make_data(tmp_path, box=48, particles=300, snr=0.5, pixel_size_angstrom=4)
    imported = import_star(project, data.star, pixel=2)
    (hosts := Path(project.getLocalConfigHosts())).parent.mkdir(exist_ok=True)
    hosts.write_text(QUEUE)
    project._hosts = HostConfig.load(os.fspath(hosts))

    def queued():
        protocol = new_classification(project, imported)
        protocol._useQueue.set(True)
        protocol.setQueueParams(["local", {"QUEUE_FOR_JOBS": "Y"}])
        return launch(project, protocol)

    stack = tmp_path / "particles.mrcs"
    with mrcfile.open(stack, "r+") as file:
        file.voxel_size = 4
    protocol = queued()
    assert list(Path(protocol._getLogsPath()).glob("*.job.log"))
    assert accuracy_by_id(protocol.outputClasses, data.labels) > 0.98
    assert protocol.outputParticles_001.getSamplingRate() == protocol.outputVolumes.getSamplingRate() == 4
    data.variant(tmp_path, images=0 * data.images())
    with pytest.raises(RuntimeError, match="only 0 of 300"):
        queued()
