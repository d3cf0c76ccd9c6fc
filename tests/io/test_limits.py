"""Files past the limits of docs/formats.md are refused by name, before they take much memory."""

import gzip
import re
import tracemalloc

import numpy as np
import pytest
from helpers import ball, job_of
from hypothesis import given
from hypothesis import strategies as st
from mrcfile.dtypes import HEADER_DTYPE

from cryomaxcut import InputError, Options
from cryomaxcut.imaging.lattice import Lattice
from cryomaxcut.io import star_syntax
from cryomaxcut.io.mrc import write_map
from cryomaxcut.io.particles import read_particles
from cryomaxcut.runtime import resources

MB = 1 << 20
LOOP = b"data_t\nloop_\n_rlnImageName\n"


def numpy_file(header):
    return b"\x93NUMPY\x02\x00" + len(header).to_bytes(4, "little") + header


PAST_A_LIMIT = {
    "over 100 times its size": lambda: gzip.compress(bytes(MB)) * 2000,
    "line 4 is longer than 65,536": lambda: LOOP + b"'a " * 100_000 + b"\n",
    "has 9,000 characters, and the limit is 8,192": lambda: LOOP + b"a" * 9000 + b"\n",
    "as long as most rows": lambda: LOOP + b"a" * 8000 + b"\n" + b"a\n" * 200_000,
    "1,002 columns": lambda: LOOP + b"".join(b"_c%d\n" % number for number in range(1001)),
    "the limit is 20,000,000 rows": lambda: LOOP + b"a\n" * 21_000_000,
    "lines of headers": lambda: b"data_t\n" * 100_002,
    "header of 2,000,000 bytes": lambda: numpy_file(b" " * 2_000_000),
    "not a whole .cs file": lambda: numpy_file(
        b"{'descr':[('uid','<u8')],'fortran_order':False,'shape':(%d,)}" % 10**12
    ),
}


def peak_bytes(function):
    tracemalloc.start()
    try:
        function()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("words", PAST_A_LIMIT)
def test_tables(words, tmp_path):
    (path := tmp_path / ("table.gz" if "its size" in words else "table")).write_bytes(PAST_A_LIMIT[words]())

    def refused():
        with pytest.raises(InputError, match=words):
            read_particles(path, Options())

    assert peak_bytes(refused) < 250 * MB


def test_a_table_must_fit_in_the_memory_that_is_allowed(tmp_path):
    (path := tmp_path / "a.star.gz").write_bytes(gzip.compress(LOOP + b"1@a.mrcs\n" * 5_000_000, 1))
    with pytest.raises(InputError, match="would not fit in the memory"):
        job_of(path, memory_gb=0.1)


def test_the_box(tmp_path):
    header = np.zeros(1, HEADER_DTYPE)
    header["nx"], header["ny"], header["nz"] = 4097, 4097, 1
    (tmp_path / "a.mrcs").write_bytes(header.tobytes() + bytes(4097**2))
    (tmp_path / "a.star").write_bytes(LOOP + b"1@a.mrcs\n")
    with pytest.raises(InputError, match=r"a\.mrcs: the box is 4097 pixels"):
        read_particles(tmp_path / "a.star", Options())
    assert resources.plan(100, 4096, 4096.0, Options(map_pixel_angstrom=16, memory_gb=8), True, 2).map_box == 256


@given(st.text("a '\"#", max_size=30))
def test_unclosed_quotes_are_split_as_by_the_plain_pattern(text):
    plain = re.findall(rb"""'.*?'(?=\s|$)|".*?"(?=\s|$)|#.*|\S+""", text.encode())
    assert star_syntax.tokens_of(text.encode()) == [token for token in plain if token[:1] != b"#"]


def test_a_line_of_unclosed_quotes_is_scanned_a_few_times(monkeypatch):
    """Each scan is linear, since the first quote that is not closed takes the rest of the line."""
    line, scans, split = b"'a \"b " * 10_000, [], star_syntax._split
    assert len(star_syntax._TOKENS[b"'\""].findall(line)) == 1
    monkeypatch.setattr(star_syntax, "_split", lambda *arguments: scans.append(1) or split(*arguments))
    assert star_syntax.tokens_of(line) == line.split()
    assert len(scans) == 3


def test_large_masks_and_references_are_never_held_whole(small, tmp_path):
    volume = ball(40, (0.2, -0.1, 0.05), 0.15).repeat(8, 0).repeat(8, 1).repeat(8, 2)
    write_map(path := tmp_path / "map.mrc", volume, 0.8)

    def use_them():
        job = job_of(small.star, mask=path, references=(path, path))
        lattice = Lattice(15)
        assert np.corrcoef(job.mask.on([lattice.axis] * 3).ravel(), job.references[1].on(lattice).ravel())[0, 1] > 0.98

    assert peak_bytes(use_them) < 0.6 * volume.nbytes
