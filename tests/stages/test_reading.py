"""The images are read as seldom as can be."""

import numpy as np
import pytest
from helpers import consensus_of, job_of

from cryomaxcut.imaging.disc import disc
from cryomaxcut.imaging.spectra import SpectraStore
from cryomaxcut.io.stacks import Stacks
from cryomaxcut.stages.store import fill_store

pytestmark = pytest.mark.usefixtures("undrawn")


def test_the_subset_joins_all_the_particles_as_if_it_were_read_again(small, tmp_path, monkeypatch):
    monkeypatch.setattr("cryomaxcut.stages.subset.SUBSET", 120)
    monkeypatch.setattr("cryomaxcut.stages.store.BLOCK", 64)
    images = small.images()
    images[::7] = np.nan
    job = job_of(small.variant(tmp_path, None, images), scratch=tmp_path)
    (fit, whitening), poses = consensus_of(job, 9), job.particles.poses(job.local_rows)
    with SpectraStore(np.inf, tmp_path) as store:
        sample = fill_store(job, fit.sample, whitening, poses, store)
        values = np.concatenate([block.values for _, block in sample.spectra.blocks()])
    again = job.reader.load(job.local_rows, 9)
    whitening.apply(again.spectra, job.optics_groups(sample.rows), poses[sample.rows], job.executor)
    assert np.array_equal(sample.rows, again.rows)
    assert np.allclose(values, again.spectra.values, atol=1e-3)


def test_each_image_is_read_twice_and_once_for_a_parts_maps(small, tmp_path, monkeypatch):
    """A few are read once more: to check the signs of the contrast and of the CTF, for the symmetry and the gallery."""
    read, plain = [], Stacks.read
    monkeypatch.setattr(Stacks, "read", lambda stacks, rows: read.extend(rows) or plain(stacks, rows))
    monkeypatch.setattr("cryomaxcut.stages.subset.SUBSET", 200)
    monkeypatch.setattr("cryomaxcut.stages.contrast_sign._IMAGES", 20)
    monkeypatch.setattr("cryomaxcut.stages.ctf_check._MOST_PIXELS", 60 * len(disc(15)))
    monkeypatch.setattr("cryomaxcut.stages.preview._PARTICLES", (100, 100))
    assert len(small.classify(2, tmp_path).parts) == 1
    assert 900 <= len(read) <= 900 + 20 + 60 + 100 + 30
