"""What a run corrects reaches the programs that come after it."""

import subprocess

import mrcfile
import numpy as np
import pytest
import yaml
from cryosparc_files import fields_of, saved
from helpers import (
    correlation,
    ctf_of,
    filtered,
    low_pass,
    make_data,
    output_table,
    relion30,
    require,
    rotations_of,
    save_star,
    set_rotations,
    write_stack,
)

import cryomaxcut
from cryomaxcut.imaging.poses import random_rotations
from cryomaxcut.io.optics import ANGLES, PREMULTIPLIED
from cryomaxcut.io.star import read_particle_table, read_star

pytestmark = pytest.mark.usefixtures("undrawn")
INVERTED = np.arange(300) % 5 < 2


def in_relion(star, folder, *flags):
    require("relion_reconstruct")
    arguments = ["relion_reconstruct", "--i", star, "--o", "relion.mrc", "--ctf", *flags]
    subprocess.run(arguments, cwd=folder, check=True, capture_output=True)
    return mrcfile.read(folder / "relion.mrc")


def test_no_table_keeps_the_priors_of_poses_that_were_corrected(small, tmp_path):
    optics, table = small.tables()
    rotations = rotations_of(table)
    rotations[::10] = random_rotations(30, np.random.default_rng(1))
    set_rotations(table, rotations)
    table.columns.update({f"{name}Prior": table.columns[name] for name in ANGLES})
    table.columns["rlnOriginXPriorAngst"] = table.columns["rlnOriginXAngst"]
    star = small.variant(tmp_path, [optics, table])
    results = cryomaxcut.classify(star, 2, tmp_path / "out")
    assert results.summary["realigned"] > 20
    assert not any("Prior" in name for path in results.folder.glob("*.star") for name in read_star(path)[-1].columns)
    fixed = cryomaxcut.classify(star, 2, tmp_path / "fixed", refine_poses=False)
    assert output_table(fixed).texts("rlnAngleRotPrior") == table.texts("rlnAngleRot")


@pytest.mark.parametrize("is_flipped", [False, True], ids=["plain", "phase-flipped"])
def test_relion_inverts_the_images_that_we_inverted(is_flipped, tmp_path):
    data = make_data(tmp_path / "data", states=1, particles=300, snr=0.5)
    images = filtered(data.images(), np.sign(ctf_of(data.star))) if is_flipped else data.images()
    flags = ["--ctf_phase_flipped"] * is_flipped
    clean = in_relion(data.variant(tmp_path / "clean", images=images), tmp_path / "clean", *flags)
    images[INVERTED] *= -1
    star = data.variant(tmp_path, images=images)
    first = cryomaxcut.classify(star, "auto", tmp_path / "out", phase_flipped=is_flipped)
    again = cryomaxcut.classify(first.folder / "class001.star", "auto", tmp_path / "again")
    cryomaxcut.select(first.folder, tmp_path / "carried.star", onto=star)
    for table in (first.folder / "class001.star", again.folder / "class001.star", tmp_path / "carried.star"):
        assert correlation(in_relion(table, tmp_path, *flags), clean) > 0.98


def test_relion_learns_of_premultiplication_from_a_table_without_optics_groups(tmp_path):
    data = make_data(tmp_path / "data", states=1, particles=400, snr=0.5, pixel_size_angstrom=4.4)
    star = data.variant(tmp_path, [relion30(*data.tables())], filtered(data.images(), ctf_of(data.star)))
    results = cryomaxcut.classify(star, "auto", tmp_path / "out")
    fine = [
        volume - low_pass(volume, 0.55) for volume in (in_relion("out/class001.star", tmp_path), *data.simulation.maps)
    ]
    assert "premultiplication" in results.summary["mended"]
    assert correlation(*(low_pass(volume, 0.75) for volume in fine)) > 0.5


def test_a_cs_file_gets_the_mended_defocus_and_sign(small, tmp_path):
    fields, images = fields_of(small, tmp_path), small.images()
    images[INVERTED] *= -1
    write_stack(tmp_path / "J1/extract/stack.mrc", images)
    wrong = {name: -fields[name] for name in ("ctf/df1_A", "ctf/df2_A")}
    source = saved(tmp_path / "a.cs", {**fields, **wrong})
    results = cryomaxcut.classify(source, 2, tmp_path / "out")
    cryomaxcut.select(results.folder, tmp_path / "carried.cs", onto=source)
    for written in map(np.load, (results.folder / "particles.cs", tmp_path / "carried.cs")):
        assert all(written[name] == pytest.approx(fields[name]) for name in wrong)
        assert np.array_equal(written["blob/sign"], np.where(INVERTED, 1, -1))


@pytest.mark.parametrize("sign", [-1, 1], ids=["unmarked", "marked"])
def test_one_of_several_inputs_gets_the_sign_of_the_result(sign, small, tmp_path):
    fields, images = fields_of(small, tmp_path), small.images()
    images[INVERTED] *= -1
    write_stack(tmp_path / "J1/extract/stack.mrc", images)
    fields["blob/sign"][INVERTED] = sign
    files = [saved(tmp_path / f"{name}.cs", fields, rows=rows) for name, rows in (("a", ~INVERTED), ("b", INVERTED))]
    results = cryomaxcut.classify(files, 2, tmp_path / "out")
    cryomaxcut.select(results.folder, tmp_path / "carried.cs", onto=files[1])
    assert set(np.load(tmp_path / "carried.cs")["blob/sign"]) == {1}


def test_an_optics_group_divides_where_only_some_of_its_images_are_premultiplied(tmp_path):
    data, rows = make_data(tmp_path / "data", states=1, particles=800, snr=0.5, pixel_size_angstrom=4.4), np.arange(800)
    optics, table = data.tables()
    table.set("rlnImageName", (f"{row % 400 + 1}@day{row // 400}.mrcs" for row in rows), "%s")
    write_stack(tmp_path / "day0.mrcs", data.images()[:400])
    write_stack(tmp_path / "day1.mrcs", filtered(data.images(), ctf_of(data.star))[400:])
    star = save_star(tmp_path / "both.star", [optics, table])
    cryomaxcut.select(cryomaxcut.classify(star, "auto", tmp_path / "out").folder, tmp_path / "carried.star", onto=star)
    optics, table = read_star(tmp_path / "carried.star")
    is_second = ["day1" in name for name in table.texts("rlnImageName")]
    assert np.array_equal(optics.numbers(PREMULTIPLIED)[table.numbers("rlnOpticsGroup").astype(int) - 1], is_second)


@pytest.mark.parametrize("name", ["5'UTR", "a: b #c", "yes", "é"])
def test_any_name_gives_a_valid_result_group(name, small, tmp_path):
    results = cryomaxcut.classify(saved(tmp_path / "a.cs", fields_of(small, tmp_path)), 2, tmp_path / "out")
    cryomaxcut.select(results.folder, tmp_path / f"{name}.cs", classes=[1])
    group = yaml.safe_load((tmp_path / f"{name}.csg").read_text())
    assert (group["group"]["title"], group["results"]["blob"]["metafile"]) == (name, f">{name}.cs")


def test_select_chooses_among_the_unsure_particles_too(tmp_path):
    data = make_data(tmp_path, box=24, particles=600, snr=0.15)
    source = saved(tmp_path / "a.cs", fields_of(data, tmp_path))
    results = cryomaxcut.classify(source, 2, tmp_path / "out", min_probability=0.95)
    unsure = output_table(results, "unsure.star")
    wanted = unsure.take((unsure.numbers("cmcJunk") == 0) & (unsure.numbers("rlnMaxValueProbDistribution") <= 0.8))
    for name in ("doubtful.star", "doubtful.cs"):
        cryomaxcut.select(results.folder, tmp_path / name, probability=(0, 0.8))
    assert read_particle_table(tmp_path / "doubtful.star").texts("cmcUid") == wanted.texts("cmcUid") != []
    assert list(map(str, np.load(tmp_path / "doubtful.cs")["uid"])) == wanted.texts("cmcUid")
