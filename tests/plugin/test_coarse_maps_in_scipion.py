"""Maps with a coarser pixel than the particles, as Scipion's volumes."""

from helpers import import_star, new_classification
from scipion_home import launch


def test_scipion_knows_the_pixel_of_coarser_maps(small, project):
    protocol = launch(project, new_classification(project, import_star(project, small.star), mapPixel=16))
    classes = [item.getRepresentative().clone() for item in protocol.outputClasses]
    volumes = [*classes, *(volume.clone() for volume in protocol.outputVolumes)]
    assert [(volume.getDim()[0], volume.getSamplingRate()) for volume in volumes] == [(16, 16)] * 4
    assert protocol.outputParticles_001.getSamplingRate() == 8
