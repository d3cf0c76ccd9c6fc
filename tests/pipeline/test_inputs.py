"""Every ordinary form of the input gives the classes of the clean form."""

import io

import mrcfile
import numpy as np
import pytest
from helpers import (
    command,
    correlation,
    ctf_of,
    filtered,
    low_pass,
    make_data,
    output_table,
    relion30,
    save_star,
    without,
    write_stack,
)
from hypothesis import given
from hypothesis import strategies as st
from mrcfile.dtypes import HEADER_DTYPE

import cryomaxcut
from cryomaxcut import Options
from cryomaxcut.analysis.agreement import compare
from cryomaxcut.imaging.ctf import Ctf
from cryomaxcut.imaging.poses import Poses, random_rotations
from cryomaxcut.io.particles import read_particles
from cryomaxcut.io.star import Table, parse_star, write_star

pytestmark = pytest.mark.usefixtures("undrawn")

TABLES = {
    "relion 3.0": lambda o, t: ([relion30(o, t)], {}),
    "relion 3.0 with a nameless block": lambda o, t: ([relion30(o, t, "")], {}),
    "relion 5": lambda o, t: ([Table("general", {"rlnNrOfGroups": np.array([b"1"])}, False), o, t], {}),
    "columns reversed, optics last": lambda o, t: (
        [Table("particles", dict(reversed(list(t.columns.items())))), o],
        {},
    ),
    "constants from options": lambda o, t: (
        [without(relion30(o, t), "rlnVoltage", "rlnSphericalAberration", "rlnAmplitudeContrast", "rlnMagnification")],
        dict(pixel_size_angstrom=8, voltage_kv=300, cs_mm=2.7, amplitude_contrast=0.1),
    ),
}
TEXTS = {
    "windows": lambda text: b"\xef\xbb\xbf" + text.replace(b"\n", b"\r\n"),
    "tabs and comments": lambda text: (
        "# écrit à la main\n".encode()
        + text.replace(b"mrcs ", b"mrcs\t").replace(b"\n000007@", b"\n# a note\n\n000007@")
    ),
    "pyem": lambda text: text.replace(b"# version 30001", b"").replace(b" #", b"  #").replace(b"loop_\n", b"loop_ \n"),
}


@pytest.mark.parametrize("name", [*TABLES, *TEXTS])
def test_star_dialects(name, small, small_result, tmp_path):
    tables, options = TABLES[name](*small.tables()) if name in TABLES else (None, {})
    star = small.variant(tmp_path, tables)
    star.write_bytes(TEXTS.get(name, bytes)(star.read_bytes()))
    assert np.array_equal(cryomaxcut.classify(star, 2, tmp_path / "out", **options).labels, small_result.labels)


def test_odd_paths_and_unknown_columns(small, small_result, tmp_path):
    (optics, table), name = small.tables(), "données $HOME/100% 'new'; #1.mrc"
    (tmp_path / name).parent.mkdir()
    mrcfile.write(tmp_path / name, small.images())  # named .mrc, with a volume's header
    table.set("rlnImageName", (f"{row + 1}@{name}" for row in range(300)), "%s")
    table.set("myNote", ["é 50%"] * 300, "%s")
    (tmp_path / "Refine3D" / "job007").mkdir(parents=True)
    results = cryomaxcut.classify(
        save_star(tmp_path / "Refine3D" / "job007" / "a b.star", [optics, table]), 2, tmp_path / "<out>"
    )
    assert np.array_equal(results.labels, small_result.labels)
    assert output_table(results).texts("myNote") == ["é 50%"] * 300
    assert output_table(results).texts("rlnImageName") == [f"{text}:mrcs" for text in table.texts("rlnImageName")]


def test_shuffled_rows_over_thousands_of_stacks(tmp_path):
    data = make_data(tmp_path, particles=2000, snr=1.0, box=24)
    (optics, table), order = data.tables(), np.random.default_rng(0).permutation(2000)
    for row, image in enumerate(data.images()):
        write_stack(tmp_path / f"{row:04d}.mrc", image)
    table.set("rlnImageName", (f"{'1@' * (row % 2)}{row:04d}.mrc" for row in range(2000)), "%s")
    results = cryomaxcut.classify(save_star(tmp_path / "many.star", [optics, table.take(order)]), 2, tmp_path / "many")
    assert np.array_equal(results.labels, data.classify(2, tmp_path / "one").labels[order])


def test_mixed_modes_byte_orders_and_headers(small, small_result, tmp_path):
    (optics, table), images = small.tables(), small.images()
    kinds = [
        ("i1", 6, 0),
        ("u1", 6, 128),
        ("<i2", 1000, 0),
        (">f4", 1, 0),
        ("<u2", 1000, 30000),
        ("<f2", 1, 0),
        (">i2", 500, 7),
        ("<f4", 1, 0),
    ]
    for number, (dtype, scale, offset) in enumerate(kinds):
        part, header = images[number::8], np.zeros(1, HEADER_DTYPE.newbyteorder(">" if dtype[0] == ">" else "<"))
        header["nx"], header["ny"], header["nz"] = 32, 32, len(part)
        header["mode"], header["nsymbt"] = (
            {"i1": 0, "u1": 0, "i2": 1, "f4": 2, "u2": 6, "f2": 12}[dtype[-2:]],
            80 * number,
        )
        extended = b"x" * (
            80 * number if number < 7 else 0
        )  # the last only claims to have one; none has a stamp or MAP
        (tmp_path / f"{number}.mrcs").write_bytes(
            header.tobytes() + extended + (part * scale + offset).round(0 if scale > 1 else 6).astype(dtype).tobytes()
        )
    table.set("rlnImageName", (f"{row // 8 + 1}@{row % 8}.mrcs" for row in range(300)), "%s")
    results = cryomaxcut.classify(save_star(tmp_path / "mixed.star", [optics, table]), 2, tmp_path / "out")
    assert np.mean(results.labels == small_result.labels) > 0.99
    assert results.summary["particles"]["junk"] == 0


@pytest.mark.parametrize("kind", ["inverted", "not normalised", "phase-flipped", "premultiplied"])
def test_image_conventions(kind, small, small_result, tmp_path):
    (optics, table), images, rng = small.tables(), small.images(), np.random.default_rng(0)
    images = {
        "inverted": lambda: -images,
        "not normalised": lambda: (images * rng.uniform(1, 50, (300, 1, 1)) + rng.uniform(0, 900, (300, 1, 1))).astype(
            "f4"
        ),
        "phase-flipped": lambda: filtered(images, np.sign(ctf_of(small.star))),
        "premultiplied": lambda: filtered(images, ctf_of(small.star)),
    }[kind]()
    optics.set("rlnCtfDataAreCtfPremultiplied", [kind == "premultiplied"], "%d")
    results = cryomaxcut.classify(
        small.variant(tmp_path, [optics, table], images), 2, tmp_path / "out", phase_flipped=kind == "phase-flipped"
    )
    assert np.mean(results.labels == small_result.labels) > 0.99
    ours, clean = (low_pass(mrcfile.read(r.folder / "class001.mrc"), 0.7) for r in (results, small_result))
    assert correlation(ours, clean) * (-1 if kind == "inverted" else 1) > 0.98


@pytest.mark.parametrize(("box", "ctf"), [(33, True), (45, False), (128, True)])
def test_other_boxes_and_no_ctf(box, ctf, tmp_path):
    data = make_data(tmp_path, box=box, particles=300, snr=1024 / box**2, ctf=ctf)
    results = data.classify(2, tmp_path / "out")
    assert data.accuracy(results) > 0.97
    truth = data.simulation.maps[compare(results.labels, data.labels).matches[0][1]]
    assert (
        correlation(low_pass(mrcfile.read(results.folder / "class001.mrc"), 16 / box), low_pass(truth, 16 / box)) > 0.9
    )


def test_optics_groups_with_their_own_instrument_pixel_and_box(tmp_path):
    """The second group has a phase plate, 200 kV, finer pixels, and a box that covers more."""
    first = make_data(tmp_path / "a", particles=300, shares=(3, 2), snr=1.0)
    maps = [np.pad(volume, 4) for volume in make_data(tmp_path / "maps", box=40, particles=1).simulation.maps]
    second = make_data(
        tmp_path / "b", maps=maps, particles=200, shares=(3, 2), pixel_size_angstrom=6.4, ctf=False, seed=1
    )
    values = (np.full(200, value, float) for value in (9000, 8000, 30, 200, 2.0, 0.07, 80, 0))
    frequencies = np.array(np.meshgrid(np.fft.rfftfreq(48, 6.4), np.fft.fftfreq(48, 6.4))).reshape(2, -1)
    clean = filtered(
        second.simulation.clean(np.arange(200)),
        Ctf.from_parameters(*values).evaluate(slice(None), frequencies).reshape(200, 48, 25),
    )
    write_stack(
        tmp_path / "b" / "particles.mrcs",
        (clean / clean.std() + np.random.default_rng(0).normal(size=clean.shape)).astype("f4"),
    )
    (optics, table), (_, more) = first.tables(), second.tables()
    optics = optics.take([0, 0])
    for name, pair in dict(
        OpticsGroup=(7, 3),
        Voltage=(300, 200),
        SphericalAberration=(2.7, 2),
        AmplitudeContrast=(0.1, 0.07),
        ImagePixelSize=(8, 6.4),
        ImageSize=(32, 48),
    ).items():
        optics.set(f"rln{name}", pair, "%g")
    for part, folder, numbers in (
        (table, "a", dict(OpticsGroup=7, PhaseShift=0)),
        (more, "b", dict(OpticsGroup=3, PhaseShift=80, DefocusU=9000, DefocusV=8000, DefocusAngle=30)),
    ):
        part.set("rlnImageName", (name.replace("@", f"@{folder}/") for name in part.texts("rlnImageName")), "%s")
        for name, value in numbers.items():
            part.set(f"rln{name}", [value] * len(part), "%g")
    both = Table("particles", {name: np.r_[column, more.columns[name]] for name, column in table.columns.items()})
    results = cryomaxcut.classify(save_star(tmp_path / "both.star", [optics, both]), 2, tmp_path / "out")
    assert compare(results.labels, np.r_[first.labels, second.labels]).accuracy > 0.98
    assert (results.summary["box"], results.summary["particles"]["junk"]) == (32, 0)


def test_given_half_sets_are_kept(small, tmp_path):
    optics, table = small.tables()
    table.set("rlnRandomSubset", np.where(np.arange(300) < 260, 1, 2), "%d")
    results = cryomaxcut.classify(small.variant(tmp_path, [optics, table]), 2, tmp_path / "out")
    whole, large, few = (mrcfile.read(results.folder / f"class001{name}.mrc") for name in ("", "_half1", "_half2"))
    assert correlation(whole, large) > correlation(whole, few) + 0.2
    assert np.array_equal(output_table(results).columns["rlnRandomSubset"], table.columns["rlnRandomSubset"])


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (("rlnAngleRot", "rlnAngleTilt"), "2D alignment only"),
        (("rlnAngleRot", "rlnAngleTilt", "rlnAnglePsi"), "same angles"),
    ],
)
def test_angles_that_say_nothing_are_not_used(changes, words, small, tmp_path):
    optics, table = small.tables()
    for name in changes:
        table.set(name, np.zeros(300))
    particles = read_particles(small.variant(tmp_path, [optics, table]), Options())
    assert particles.rotations is None
    assert not particles.shifts_known
    assert words in particles.warnings[0]


@given(
    st.lists(
        st.text(
            st.characters(blacklist_categories=("Cc", "Cs", "Zl", "Zp"), blacklist_characters="\ufeff'"), max_size=12
        ),
        min_size=1,
        max_size=5,
    )
)
def test_any_text_survives_a_star_round_trip(texts):
    table, file = Table("t", {}), io.BytesIO()
    table.set("a", texts, "%s")
    table.set("b", texts[::-1], "%s")
    write_star(file, [table])
    (read,) = parse_star(file.getvalue(), "test")
    assert (read.texts("a"), read.texts("b")) == (texts, texts[::-1])


@given(seed=st.integers(0, 10**6), old=st.booleans())
def test_poses_survive_a_star_round_trip(small, tmp_path_factory, seed, old):
    rng, star = np.random.default_rng(seed), small.folder / f"trip-{seed}.star"
    particles = read_particles(save_star(star, [relion30(*small.tables())] if old else small.tables()), Options())
    poses = Poses(random_rotations(300, rng), rng.normal(0, 0.05, (300, 2)))
    particles.write_poses(particles.table, np.arange(300), poses)
    again = read_particles(save_star(star, particles.tables), Options())
    assert np.allclose(again.rotations, poses.rotations, atol=1e-6)
    assert np.allclose(again.shifts, poses.shifts, atol=1e-6)
    assert np.array_equal(again.ctf.coefficients, particles.ctf.coefficients)
    assert np.array_equal(again.stacks.index, np.arange(300))


@pytest.mark.parametrize(
    ("name", "count", "pixel"),
    [("sample_particles_relion30", 17, 1.338), ("sample_particles_relion31", 17, 1.4), ("empiar_10076_7", 7, 1.31)],
)
def test_public_samples(name, count, pixel, samples, tmp_path):
    """One of the three makes maps of the images' full size, which takes far longer than all else."""
    results = cryomaxcut.classify(samples / f"{name}.star", 2, tmp_path, map_pixel_angstrom=None if "31" in name else 4)
    assert len(results.labels) == count
    assert results.summary["pixel_size_angstrom"] == pytest.approx(pixel, abs=1e-3)
    assert not results.heterogeneous
    assert np.isfinite(mrcfile.read(tmp_path / "class001.mrc")).all()


def test_public_sample_without_images_names_the_stack(samples, tmp_path):
    done = command("classify", samples / "relion31.6opticsgroups.star", "-k", 2, "-o", tmp_path)
    assert done.returncode == 2
    assert ".mrc" in done.stderr
    assert "is missing" in done.stderr
