"""Tables as other programs leave them: read as the clean one is, or named."""

import bz2
import csv
import gzip
import io
import lzma

import numpy as np
import pytest
from helpers import assert_same_particles, output_table, relion30, save_star, set_rotations, without
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import cryomaxcut
from cryomaxcut import InputError, Options
from cryomaxcut.io.particles import read_particles
from cryomaxcut.io.star import Table, parse_star, plain_text, read_star, write_star


def with_column(table, name, values):
    return Table(table.name, {**table.columns, name: np.resize(np.array(values, "S"), len(table))})


def general(value):
    return Table("general", {"rlnTomoSubTomosAre2DStacks": np.array([value])}, False)


ORDINARY = {
    "power spectra": lambda o, t: [o, with_column(t, "rlnCtfImage", ["Runs/000100_Ctf/extra/a_ctf.mrc"])],
    "not tomography": lambda o, t: [general(b"0"), o, t],
    "no tomogram's name": lambda o, t: [o, with_column(t, "rlnTomoName", ["<NA>"])],
    "no tube": lambda o, t: [o, with_column(t, "rlnHelicalTubeID", ["0", "<NA>"])],
    "a first value like a block": lambda o, t: [with_column(o, "rlnOpticsGroupName", ["Data_1"]), t],
    "values like keywords": lambda o, t: [
        o,
        Table(t.name, {"note": np.resize([b"data_a/b", b"loop_1", b"save_x", b"stop_", b"global_"], 300), **t.columns}),
    ],
    "blank phase shifts": lambda o, t: [o, with_column(t, "rlnPhaseShift", ["0", "<NA>", "nan", '""', "None"])],
    "blank places": lambda o, t: [o, with_column(with_column(t, "rlnCoordinateX", ["NaN"]), "rlnCoordinateY", ["3"])],
    "blank originals": lambda o, t: [o, with_column(t, "rlnImageOriginalName", ["<NA>"])],
    "empty cells": lambda o, t: [o, with_column(t, "rlnCtfMaxResolution", ["4.1", '""'])],
    "rlnPixelSize": lambda o, t: [
        with_column(without(relion30(o, t), "rlnMagnification", "rlnDetectorPixelSize"), "rlnPixelSize", ["8"])
    ],
}


@pytest.mark.parametrize("name", ORDINARY)
def test_ordinary_tables(name, small, tmp_path):
    particles = read_particles(small.variant(tmp_path, ORDINARY[name](*small.tables())), Options())
    assert_same_particles(particles, small)
    assert not particles.duplicates.any()
    assert not particles.has_originals


def test_a_merged_table_is_classified_and_written_back(small, small_result, tmp_path, undrawn):
    optics, table = small.tables()
    table = with_column(table, "rlnMicrographName", [f"Data_2021/{row // 20}.mrc" for row in range(300)])
    table = with_column(table, "rlnRandomSubset", ["1.0", "2.0", "<NA>"])
    table = with_column(table, "rlnCtfMaxResolution", ["4.1", '""', "<NA>"])
    results = cryomaxcut.classify(small.variant(tmp_path, [optics, table]), 2, tmp_path / "out")
    written = output_table(results)
    assert np.mean(results.labels == small_result.labels) > 0.99
    assert written.texts("rlnMicrographName") == table.texts("rlnMicrographName")
    assert written.texts("rlnCtfMaxResolution") == ["4.1", "", "<NA>"] * 100
    halves = written.numbers("rlnRandomSubset").reshape(100, 3).T
    assert list(map(set, halves)) == [{1}, {2}, {1, 2}]
    assert any("new halves" in warning for warning in results.warnings)


@pytest.mark.parametrize(
    ("column", "cell", "words"),
    [
        ("rlnAnglePsi", b'""', "rlnAnglePsi is empty in row 8"),
        ("rlnDefocusU", b"<NA>", "rlnDefocusU is '<NA>' in row 8"),
    ],
)
def test_a_blank_cell_that_is_needed_is_named(column, cell, words, small, tmp_path):
    optics, table = small.tables()
    table.columns[column][7] = cell
    with pytest.raises(InputError, match=words):
        read_particles(small.variant(tmp_path, [optics, table]), Options())


def test_a_missing_number_among_padded_ones_is_not_guessed():
    with pytest.raises(InputError, match=r"line 7 has 2 values for 3 columns\. If a cell is empty"):
        parse_star(b"data_t\nloop_\n_a\n_b\n_c\n   1    2    3\n   4      6\n   7    8    9\n", "test")


@pytest.mark.parametrize(("module", "suffix"), [(gzip, ".gz"), (bz2, ".bz2"), (lzma, ".xz")])
def test_compressed_tables(module, suffix, small, tmp_path):
    packed = module.compress(small.variant(tmp_path).read_bytes().replace(b"\n", b"\r\n"))
    (star := tmp_path / "particles.star").write_bytes(packed)
    with pytest.raises(InputError, match=f"name that ends in {suffix}"):
        read_particles(star, Options())
    star = star.rename(f"{star}{suffix}")
    assert_same_particles(read_particles(star, Options()), small)
    star.write_bytes(packed[:-200])
    with pytest.raises(InputError, match="damaged or truncated"):
        read_particles(star, Options())


@given(
    cells=st.lists(st.lists(st.sampled_from(["", "1.5", "é", "Data_1", "a b", "<NA>"]), min_size=3, max_size=3)),
    encoding=st.sampled_from(["utf-8", "utf-8-sig"]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_a_table_survives_a_byte_order_mark_and_any_line_end(cells, encoding, ending):
    table, file = Table("t", {}), io.BytesIO()
    for index, name in enumerate("abc"):
        table.set(name, [row[index] for row in cells], "%s")
    write_star(file, [table])
    (read,) = parse_star(plain_text(file.getvalue().decode().replace("\n", ending).encode(encoding)), "test")
    assert [list(row) for row in zip(*map(read.texts, "abc"))] == cells


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_wide_encodings_are_named(encoding, small, tmp_path):
    (star := tmp_path / "a.star").write_bytes(small.star.read_text().encode(encoding))
    with pytest.raises(InputError, match="UTF-16"):
        read_particles(star, Options())


@given(row=st.lists(st.sampled_from(["", "1.5", "x"]), min_size=2, max_size=2), separator=st.sampled_from(" \t"))
def test_the_empty_cells_of_a_csv_writer_are_never_guessed(row, separator):
    csv.writer(text := io.StringIO(), delimiter=separator, lineterminator="\n").writerows(["1234", ["1", "", *row]])
    with pytest.raises(InputError, match="line 8 has . values for 4 columns. If a cell is empty"):
        parse_star(b"data_t\nloop_\n_a\n_b\n_c\n_d\n" + text.getvalue().encode(), "test")


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("a.star", b"data_\nloop_\n_cisTEMPositionInStack #1\n_cisTEMAnglePsi #2\n1 20.5\n", "cisTEM, export"),
        ("a.par", b"C  PSI THETA\n1 20.5 30.1\n", "Frealign or cisTEM.*export"),
        ("a.xmd", b"# XMIPP_STAR_1 *\ndata_noname\nloop_\n _image\n 1@a.stk\n", "Xmipp.*Import it into Scipion"),
        ("a.star", b"data_noname\nloop_\n _image\n 1@a.stk\n", "Xmipp"),
        ("a.star", b"data_optimiser_general\n_rlnExperimentalDataStarFile run_data.star\n", "optimiser.*run_data.star"),
        ("a.star", b"data_model_classes\nloop_\n_rlnReferenceImage #1\na.mrc\n", "model file"),
        ("a.star", b"data_\nloop_\n_rlnCoordinateX #1\n_rlnCoordinateY #2\n1 2\n", "Extract the particles"),
        ("a.sqlite", b"SQLite format 3\0", "database of Scipion"),
        ("a.lst", b"#LSX\n0\ta.hdf\n", "EMAN2"),
        ("a.mrcs", bytes(2000), "not a table"),
    ],
)
def test_other_formats_are_named(name, content, words, tmp_path):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=words) as refusal:
        read_particles(tmp_path / name, Options())
    assert "truncated" not in str(refusal.value)


def tilted(table, axes):
    """Every 20 rows turn by 3 degrees a row about the y axis of the image, or about the map's z."""
    starts, row = Rotation.random(15, random_state=0)[np.arange(300) // 20], np.arange(300)
    turns = Rotation.from_euler("y" if axes == "own" else "z", 3 * (row % 20) - 30, degrees=True)
    set_rotations(table, (starts * turns if axes == "own" else turns * Rotation.from_euler("y", np.pi / 2)).as_matrix())
    return table


def grouped(table):
    return with_column(table, "rlnGroupName", [f"series_{row // 20}" for row in range(300)])


@pytest.mark.parametrize(
    ("change", "is_series"),
    [
        (lambda t: with_column(grouped(t), "rlnCtfBfactor", -4 * np.arange(20)), True),
        (lambda t: with_column(t, "rlnCtfScalefactor", np.cos(np.arange(20) / 20)), True),
        (lambda t: tilted(grouped(t), "own"), True),
        (grouped, False),
        (lambda t: with_column(grouped(t), "rlnCtfBfactor", np.random.default_rng(0).uniform(0, 50, 300)), False),
        (lambda t: with_column(grouped(t), "rlnCtfScalefactor", np.repeat(1 + np.arange(15) / 50, 20)), False),
        (lambda t: tilted(grouped(t), "shared"), False),
    ],
    ids=["doses", "doses, no groups", "views", "micrographs", "refined CTFs", "scales by micrograph", "side views"],
)
def test_a_tilt_series_is_told_from_groups_of_particles(change, is_series, small, tmp_path):
    optics, table = small.tables()
    star = small.variant(tmp_path, [optics, change(table)])
    if is_series:
        with pytest.raises(InputError, match=r"tomography data \(a tilt series"):
            read_particles(star, Options())
    else:
        assert len(read_particles(star, Options())) == 300


def test_stacks_of_tilts_are_refused(small, tmp_path):
    with pytest.raises(InputError, match="tomography"):
        read_particles(save_star(tmp_path / "a.star", [general(b"1"), *small.tables()]), Options())


def body(number, rows):
    table = Table(f"images_body_{number}", {})
    table.set("rlnAngleRot", np.arange(rows), "%d")
    return table


@pytest.mark.parametrize("rows", [300, 200])
def test_each_output_has_the_bodies_of_its_own_particles_or_none(rows, small, tmp_path, undrawn):
    star = small.variant(tmp_path, [*small.tables(), body(1, rows), body(2, rows)])
    results = cryomaxcut.classify(star, 2, tmp_path / "out")
    _, particles, *bodies = read_star(results.folder / "class002.star")
    own = [int(name.partition("@")[0]) - 1 for name in particles.texts("rlnImageName")]
    assert [one.numbers("rlnAngleRot").tolist() for one in bodies] == [own, own] * (rows == 300)
    assert any("bodies" in warning for warning in results.warnings) == (rows != 300)


@given(st.text("a '\"#\t\n\r\0", max_size=8))
def test_a_text_with_quotes_or_line_breaks_reads_back_or_is_refused(text):
    table, file = Table("t", {}), io.BytesIO()
    try:
        for name in "ab":
            table.set(name, [text, "x"], "%s")
    except InputError:
        assert set(text) & set("\n\r\0") or {"'", '"'} <= set(text)
        return
    write_star(file, [table])
    (read,) = parse_star(plain_text(file.getvalue()), "test")
    assert read.texts("a") == read.texts("b") == [text, "x"]
