"""The stages of a job, and how long each is expected to take. Scipion's form imports this: keep it light.

The rates are seconds on one core of the machine of docs/benchmarks.md. Nothing is known yet of the junk or of motions,
so those of the search lie midway, by ratio, between clean particles and the worst.
"""

from __future__ import annotations

from typing import NamedTuple

from ..options import Options

POSES, LINES, READING, CONSENSUS, CLASSES = (
    "Finding poses",
    "Finding common lines",
    "Reading particles",
    "Fitting the consensus",
    "Finding classes",
)
ASSIGNING, PARTS, MAPS = "Assigning all particles", "Finding parts", "Reconstructing maps"
FILTERING, WRITING = "Filtering and sharpening maps", "Writing results"

_START = 1.1
_READ_IMAGE, _READ_PIXEL = 2.5e-5, 3.5e-9
# Of Fourier space, with which the search starts. In a small box, that is the disc whose radius is a fifth of the box.
_USUAL_PIXELS, _USUAL_PIXEL_SHARE = 450, 0.063
_PASS = 1.5e-5  # for a particle with those
_CONSENSUS_PASSES, _CLASS_PASSES, _ASSIGNING_PASSES, _RARE_PASSES = 28, 36, 8, 20  # with all that goes between them
_PART_PASSES = 6
_USUAL_TRIES = 6  # classes that a search builds or tries, when K does not end it
_SERIAL_SHARE = 0.15  # of the search in the subset: the work on volumes, which more cores hardly shorten
_INSERTION, _MAP_VOXEL = 8e-9, 2e-7  # for each pixel of an image; and each voxel of a class's three maps
_FILTERED_VOXEL = 4e-7  # for each voxel of a class's box
_REPORT, _ROW = 0.5, 1e-5
_FIRST_MAP_IMAGES, _FIRST_MAP, _MATCH = 3000, 0.013, 7e-4  # without angles; the rates are for each image
_PAIR_LINE, _PAIR_CUT = 1.5e-6, 2e-6  # the paper's method, for each pair of images


class Size(NamedTuple):
    """Of a job."""

    particles: int
    subset: int  # in which the search starts
    box: int
    map_box: int
    pixels: float  # the most of Fourier space that the search may use


def expected_seconds(size: Size, options: Options, has_poses: bool, threads: int, ranks: int) -> dict[str, float]:
    """For each stage, in order. On a machine of that speed their sum is right within a factor of about 3."""
    count, workers, tries = size.particles, threads * ranks, min(options.most_classes, _USUAL_TRIES)
    pixels = min(size.pixels, _USUAL_PIXELS, _USUAL_PIXEL_SHARE * size.box**2)
    read, one_pass = _READ_IMAGE + size.box**2 * _READ_PIXEL, _PASS * pixels / _USUAL_PIXELS
    on_subset, is_paper = size.subset * one_pass * (_SERIAL_SHARE + 1 / workers), options.method == "paper"
    seconds = {}
    if not has_poses:
        seconds[POSES] = min(count, _FIRST_MAP_IMAGES) * _FIRST_MAP / threads + count * _MATCH / workers
    if is_paper:
        seconds[LINES] = (count**2 * _PAIR_LINE + count * _MATCH) / threads
    seconds[READING] = _START + size.subset * read / workers
    seconds[CONSENSUS] = _CONSENSUS_PASSES * on_subset
    seconds[CLASSES] = tries * _CLASS_PASSES * on_subset + is_paper * count**2 * _PAIR_CUT / threads
    if count > size.subset:
        passes = _ASSIGNING_PASSES + _RARE_PASSES * (tries > 2)
        seconds[ASSIGNING] = ((count - size.subset) * read + count * passes * one_pass) / workers
    if not (is_paper or options.has_focus or options.applied_result) and options.named_symmetry in (None, "C1"):
        seconds[PARTS] = _PART_PASSES * count * one_pass / workers
    inserting = count * (read + size.map_box**2 * _INSERTION) / workers
    seconds[MAPS] = inserting + tries * size.map_box**3 * _MAP_VOXEL / threads
    seconds[FILTERING] = tries * size.map_box**3 * _FILTERED_VOXEL / threads
    seconds[WRITING] = _REPORT + count * _ROW
    return seconds
