"""cryoSPARC's files, written and read back by cryosparc-tools."""

import subprocess

import mrcfile
import numpy as np
import pytest
from cryosparc_files import fields_of, saved
from helpers import (
    assert_same_particles,
    command,
    correlation,
    ctf_of,
    filtered,
    make_data,
    output_table,
    require,
    rotations_of,
    write_stack,
)
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import cryomaxcut
from cryomaxcut import InputError, Options
from cryomaxcut.imaging.poses import Poses, angles_between, random_rotations
from cryomaxcut.io.cryosparc import Dataset
from cryomaxcut.io.cryosparc_columns import tables_of, with_poses_of
from cryomaxcut.io.optics import ANGLES
from cryomaxcut.io.particles import read_particles
from cryomaxcut.io.table_file import read_table_file
from cryomaxcut.report.results import Results

pytestmark = pytest.mark.usefixtures("undrawn")


@pytest.fixture(autouse=True, scope="module")
def _tools():
    require(module="cryosparc")


def loaded(path):
    from cryosparc.dataset import Dataset

    return Dataset.load(str(path))


def test_a_job_gives_the_classes_of_its_star_form_and_every_field_goes_back(small, small_result, tmp_path):
    fields = fields_of(small, tmp_path)
    table = saved(tmp_path / "J7/J7_005_particles.cs", fields, ["alignments3D", "ctf"])
    saved(tmp_path / "J7/J7_passthrough_particles.cs", fields, ["blob", "pick_stats"], slice(None, None, -1))
    done = command("classify", table, "-k", 2, "-o", tmp_path / "out", "--threads", 2)
    assert done.returncode == 0, done.stderr
    results = Results.load(tmp_path / "out")
    assert np.array_equal(results.labels, small_result.labels)
    assert output_table(results).texts("cmcUid") == list(map(str, fields["uid"]))
    for number in (1, 2):
        back, rows = loaded(results.folder / f"class{number:03d}.cs"), results.labels == number
        assert set(back.fields()) == set(fields)
        for name, values in fields.items():
            assert back[name].dtype == values.dtype
            assert np.array_equal(back[name], values[rows])
    for name in ("class002.cs", "class002.csg", "class002.star"):
        again = read_particles(results.folder / name, Options())
        assert np.array_equal(again.stacks.index, np.flatnonzero(results.labels == 2))


def test_refined_poses_go_back_as_cryosparcs(tmp_path):
    data = make_data(tmp_path, box=24, particles=400, snr=1.5, angle_error_degrees=10)
    fields, truth = fields_of(data, tmp_path), data.simulation.poses.rotations
    results = cryomaxcut.classify(saved(tmp_path / "particles.cs", fields), 2, tmp_path / "out")
    back = loaded(results.folder / "particles.cs")
    assert results.summary["poses_changed"]
    assert np.median(angles_between(Rotation.from_rotvec(back["alignments3D/pose"]).as_matrix(), truth)) < 4
    assert np.median(np.abs(back["alignments3D/shift"] - fields["alignments3D/shift"])) < 0.1
    assert np.array_equal(back["ctf/df1_A"], fields["ctf/df1_A"])


@given(seed=st.integers(0, 10**6), had_poses=st.booleans())
def test_poses_survive_a_cs_round_trip(small, tmp_path_factory, seed, had_poses):
    rng, folder = np.random.default_rng(seed), tmp_path_factory.mktemp("trip")
    slots = ["blob", "ctf", *["alignments3D"] * had_poses]
    particles = read_particles(saved(folder / "a.cs", fields_of(small, folder), slots), Options())
    poses, table = Poses(random_rotations(300, rng), rng.normal(0, 0.05, (300, 2))), particles.table
    particles.write_poses(table, np.arange(300), poses)
    table.set("rlnRandomSubset", np.arange(300) % 2 + 1, "%d")
    with_poses_of(particles.dataset, table, particles.pixel_sizes).write(folder / "b.cs")
    again = read_particles(folder / "b.cs", Options())
    assert np.allclose(again.rotations, poses.rotations, atol=1e-5)
    assert np.allclose(again.shifts, poses.shifts, atol=1e-5)
    assert np.array_equal(again.halves, np.arange(300) % 2)


def test_the_compressed_format(small, tmp_path):
    from cryosparc.dataset import CSDAT_FORMAT

    path = saved(tmp_path / "particles.cs", fields_of(small, tmp_path), format=CSDAT_FORMAT)
    assert_same_particles(read_particles(path, Options()), small)


def test_a_passthrough_file_that_is_named_missing_or_another_jobs(small, tmp_path):
    fields = fields_of(small, tmp_path)
    path = saved(tmp_path / "J7/J7_particles.cs", fields, ["alignments3D"])
    stale = {**fields, "alignments3D/pose": fields["alignments3D/pose"][::-1]}
    assert_same_particles(read_particles(path, Options(passthrough=[saved(tmp_path / "rest.cs", stale)])), small)
    saved(tmp_path / "J7/J6_passthrough_particles.cs", fields)
    with pytest.raises(InputError, match=r"names no particle images.*--passthrough"):
        read_particles(path, Options())
    with pytest.raises(InputError, match="lacks some particles"):
        read_particles(path, Options(passthrough=[saved(tmp_path / "few.cs", fields, rows=slice(200))]))


def test_optics_signs_and_halves(small, tmp_path):
    fields, second = fields_of(small, tmp_path), np.arange(300) >= 200
    fields["ctf/exp_group_id"] = (5 * second).astype("u4")
    fields["ctf/accel_kv"][second], fields["blob/sign"][second] = 200, 1
    fields["ctf/anisomag"] = np.outer(second, [0.01, 0.002, 0.003, -0.01]).astype("f4")
    fields["ctf/tilt_A"] = np.outer(second, [27_000, -13_500]).astype("f4")
    fields["ctf/tetra_A"] = np.ones((300, 4), "f4")
    fields["alignments3D/split"] = np.arange(300, dtype="u4") % 2
    particles = read_particles(saved(tmp_path / "a.cs", fields), Options())
    expected = dict(Voltage=(300, 200), MagMat00=(1, 1.01), MagMat10=(0, 0.003), BeamTiltX=(0, 1), BeamTiltY=(0, -0.5))
    for name, values in expected.items():
        assert particles.tables[0].numbers(f"rln{name}") == pytest.approx(values)
    assert np.array_equal(particles.groups, second)
    assert np.array_equal(particles.inverted, second)
    assert np.array_equal(particles.halves, np.arange(300) % 2)
    assert "ctf/tetra_A" in particles.warnings[0]


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda path, _: path.write_bytes(path.read_bytes()[:-500]), "truncated"),
        (lambda path, fields: saved(path, {**fields, "filament/filament_uid": fields["uid"]}), "helical"),
        (lambda path, fields: saved(path, fields, ["pick_stats"]), "names no particle images"),
    ],
)
def test_bad_files(spoil, words, small, tmp_path):
    fields = fields_of(small, tmp_path)
    spoil(path := saved(tmp_path / "a.cs", fields), fields)
    with pytest.raises(InputError, match=words):
        read_particles(path, Options())


def test_a_public_file_has_the_ctf_of_the_star_file_that_cryosparc_imported(samples):
    ours, theirs = (read_table_file(samples / f"empiar_10076_7.{kind}", [], []).particles for kind in ("cs", "star"))
    for name in ("rlnDefocusU", "rlnDefocusV", "rlnDefocusAngle"):
        assert ours.numbers(name) == pytest.approx(theirs.numbers(name), rel=1e-5)


@pytest.mark.parametrize("name", ["cryosparc_J2_particles_exported.cs", "cryosparc_P12_J24_001_particles.cs"])
def test_public_tables_are_read_and_written_back_whole(name, samples, tmp_path):
    theirs, dataset = loaded(samples / name), read_table_file(samples / name, [], []).dataset
    table = tables_of(dataset, [])[-1]
    if "exported" in name:  # of 2D classes
        assert set(ANGLES) & set(table.columns) == {"rlnAnglePsi"}
    else:
        rotations = Rotation.from_rotvec(theirs["alignments3D/pose"]).as_matrix()
        assert np.allclose(rotations_of(table), rotations, atol=1e-5)
        assert set(table.numbers("rlnRandomSubset")) == {1, 2}
    dataset.write(tmp_path / "back.cs")
    assert loaded(tmp_path / "back.cs") == theirs


def with_classes(fields, spread):
    """As a classification leaves them: a pose for each of three classes, of which the likeliest is the true one."""
    rng, likeliest = np.random.default_rng(0), np.eye(3, dtype="f4")[np.arange(300) % 3]
    multi = {name: values for name, values in fields.items() if not name.startswith("alignments3D/")}
    for name in ("pose", "shift"):
        true = fields[f"alignments3D/{name}"][:, None]
        errors = spread * (1 - likeliest[..., None]) * rng.normal(size=(300, 3, true.shape[2]))
        multi[f"alignments3D_multi/{name}"] = (true + errors).astype("f4")
    multi["alignments3D_multi/psize_A"] = fields["alignments3D/psize_A"]
    return {**multi, "alignments3D_multi/class_posterior": 0.1 + 0.7 * likeliest}


@pytest.mark.parametrize("spread", [0, 1])
def test_the_poses_of_a_classification(spread, small, tmp_path):
    particles = read_particles(saved(tmp_path / "a.cs", with_classes(fields_of(small, tmp_path), spread)), Options())
    assert_same_particles(particles, small)
    assert ["alignments3D_multi" in warning for warning in particles.warnings] == [True] * spread


def result_group(path, **files):
    entries = "".join(
        f"  {slot}:\n    metafile: '>{name}'\n    type: particle.{slot}\n" for slot, name in files.items()
    )
    path.write_text(f"created: 2024-01-02 03:04:05.6\ngroup:\n  type: particle\nresults:\n{entries}")
    return path


def test_each_slot_of_a_result_group_comes_from_its_own_file(small, tmp_path):
    fields = fields_of(small, tmp_path)
    saved(tmp_path / "a.cs", {**fields, "ctf/df1_A": fields["ctf/df1_A"][::-1]})
    saved(
        tmp_path / "b.cs",
        {**fields, "alignments3D/pose": fields["alignments3D/pose"][::-1]},
        rows=slice(None, None, -1),
    )
    group = result_group(tmp_path / "group.csg", alignments3D="a.cs", blob="a.cs", ctf="b.cs")
    assert_same_particles(read_particles(group, Options()), small)
    with pytest.raises(InputError, match=r"takes location from b\.cs, which has no such"):
        read_particles(result_group(group, blob="a.cs", location="b.cs"), Options())


@pytest.mark.parametrize(
    ("name", "values", "words"),
    [
        ("alignments3D/pose", np.zeros((300, 4), "f4"), "3 numbers"),
        ("alignments3D/shift", np.zeros(300, "f4"), "2 numbers"),
        ("blob/path", np.zeros(300, "u4"), "one text"),
        ("blob/idx", np.full(300, b"one"), "one whole number"),
        ("ctf/df1_A", np.zeros(300, "c8"), "one number"),
    ],
)
def test_a_field_of_another_type_or_shape_is_named(name, values, words, small, tmp_path):
    fields = fields_of(small, tmp_path)
    Dataset({**fields, "blob/path": fields["blob/path"].astype("S"), name: values}, []).write(tmp_path / "a.cs")
    with pytest.raises(InputError, match=f"the field {name} has .* {words}"):
        read_particles(tmp_path / "a.cs", Options())


def test_what_options_said_goes_into_the_cs_files(small, tmp_path):
    fields = fields_of(small, tmp_path)
    write_stack(tmp_path / "J1/extract/stack.mrc", filtered(small.images(), np.sign(ctf_of(small.star))))
    del fields["ctf/accel_kv"], fields["blob/psize_A"]
    told = dict(voltage_kv=300, pixel_size_angstrom=8, phase_flipped=True)
    results = cryomaxcut.classify(saved(tmp_path / "a.cs", fields), 2, tmp_path / "out", **told)
    for name in ("particles.cs", "particles.csg"):
        again = read_particles(results.folder / name, Options())
        assert_same_particles(again, small)
        assert again.phase_flipped.all()


def test_relion_reads_classes_whose_stacks_end_in_mrc(small, tmp_path):
    require("relion_reconstruct")
    results = cryomaxcut.classify(saved(tmp_path / "a.cs", fields_of(small, tmp_path)), 2, tmp_path / "out")
    cryomaxcut.select(results.folder, tmp_path / "out/chosen.star", classes=[1], onto=tmp_path / "a.cs")
    for name in ("chosen.star", "class001.star"):
        arguments = ["relion_reconstruct", "--i", f"out/{name}", "--o", "map.mrc", "--ctf"]
        subprocess.run(arguments, cwd=tmp_path, capture_output=True, check=True)
    assert not results.warnings
    assert correlation(*(mrcfile.read(tmp_path / name) for name in ("map.mrc", "out/class001.mrc"))) > 0.8


@pytest.mark.parametrize("name", ["it's a \" b.mrc", "a' b\"c.mrc", "a' b\" c.mrc", "a\nb.mrc", "a\rb.mrc"])
def test_an_odd_name_of_a_stack_reads_back_or_is_refused(name, small, tmp_path):
    fields = {**fields_of(small, tmp_path), "blob/path": np.array([name] * 300, object)}
    (tmp_path / "J1/extract/stack.mrc").rename(tmp_path / name)
    if name.isprintable() and not ("' " in name and '" ' in name):
        results = cryomaxcut.classify(saved(tmp_path / "a.cs", fields), 2, tmp_path / "out")
        assert read_particles(results.folder / "class001.star", Options()).stacks.files[0].path == tmp_path / name
    else:
        with pytest.raises(InputError, match="a STAR file cannot hold"):
            cryomaxcut.classify(saved(tmp_path / "a.cs", fields), 2, tmp_path / "out")


def test_two_jobs_are_conditions_and_a_class_is_carried_back_by_uid(small, tmp_path):
    from cryosparc.dataset import Dataset as Theirs

    fields = fields_of(small, tmp_path)
    parts = [saved(tmp_path / f"J{job}/particles.cs", fields, rows=slice(job - 2, None, 2)) for job in (2, 3)]
    results = cryomaxcut.classify(parts, 2, tmp_path / "out")
    assert [one["name"] for one in results.conditions] == ["J2", "J3"]
    other = {**fields, "blob/psize_A": fields["blob/psize_A"] / 2, "blob/idx": fields["blob/idx"] + 1000}
    onto = saved(tmp_path / "J9/particles.cs", other, ["blob", "ctf"], slice(None, None, -1))
    chosen = Theirs.load(cryomaxcut.select(results.folder, tmp_path / "chosen.cs", classes=[2], onto=onto).path)
    rows = chosen["blob/idx"] - 1000
    assert np.array_equal(chosen["uid"], fields["uid"][rows])
    assert len(rows) == results.classes[1]["kept"]
    assert np.mean(small.labels[rows] == 1) > 0.98
    assert chosen["alignments3D/shift"] == pytest.approx(4 * fields["alignments3D/shift"][rows], abs=0.5)
