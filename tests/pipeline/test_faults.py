"""Bad input is refused at once, with its cause, and nothing is lost when a run goes wrong."""

import os
import resource
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from helpers import command, command_line, make_data, output_table, save_star

import cryomaxcut
from cryomaxcut import InputError, Options
from cryomaxcut.alignment.centring import ring_shifts
from cryomaxcut.imaging.disc import disc
from cryomaxcut.imaging.spectra import Spectra
from cryomaxcut.io.mrc import write_map
from cryomaxcut.report.results import Results
from cryomaxcut.runtime import resources

pytestmark = pytest.mark.usefixtures("undrawn")


def cell(column, token, row=4, block=1):
    def spoil(data, folder):
        tables = data.tables()
        tokens = tables[block].columns.get(column, np.full(len(tables[block]), token)).tolist()
        tokens[min(row, len(tokens) - 1)] = token
        tables[block].columns[column] = np.array(tokens)
        save_star(folder / "particles.star", tables)

    return spoil


def drop(column, block=1):
    def spoil(data, folder):
        tables = data.tables()
        del tables[block].columns[column]
        save_star(folder / "particles.star", tables)

    return spoil


def edit(name, change):
    return lambda _, folder: (folder / name).write_bytes(change((folder / name).read_bytes()))


SPOILED = {
    "missing stack": (lambda _, folder: (folder / "particles.mrcs").unlink(), "'particles.mrcs' is missing"),
    "truncated stack": (edit("particles.mrcs", lambda raw: raw[:-5000]), "particles.mrcs: is truncated"),
    "no header": (edit("particles.mrcs", lambda raw: raw[:100]), "too few for an MRC header"),
    "header claims too much": (
        edit("particles.mrcs", lambda raw: raw[:8] + b"\xff\xff\xff\x7f" + raw[12:]),
        "claims 2147483647 images",
    ),
    "not an mrc file": (edit("particles.mrcs", lambda raw: b"text " * 1000), "is not an MRC file"),
    "truncated star": (edit("particles.star", lambda raw: raw[:-30]), "Is the file truncated"),
    "star cut in its header": (edit("particles.star", lambda raw: raw[:400]), "particles.star"),
    "empty star": (edit("particles.star", lambda raw: b""), "is not a STAR file"),
    "rows that add up": (
        edit("particles.star", lambda raw: raw.replace(b"@particles.mrcs", b"@my particles.mrcs")),
        "needs quotes",
    ),
    "nan angle": (cell("rlnAngleTilt", b"nan"), "rlnAngleTilt is 'nan' in row 5"),
    "decimal comma": (cell("rlnDefocusU", b"12000,5"), "rlnDefocusU is '12000,5'"),
    "index past the stack": (cell("rlnImageName", b"301@particles.mrcs"), "image 301 of"),
    "index 0": (cell("rlnImageName", b"0@particles.mrcs"), "N from 1"),
    "unknown optics group": (cell("rlnOpticsGroup", b"9"), "optics group 9"),
    "wrong box": (cell("rlnImageSize", b"64", block=0), "rlnImageSize is 64"),
    "no voltage": (drop("rlnVoltage", 0), "--voltage"),
    "no pixel size": (drop("rlnImagePixelSize", 0), "--pixel-size"),
    "one angle missing": (drop("rlnAnglePsi"), "no rlnAnglePsi"),
    "tomography": (cell("rlnTomoName", b"TS_01"), "tomography"),
    "helical": (cell("rlnHelicalTubeID", b"3"), "helical"),
}


@pytest.mark.parametrize("name", SPOILED)
def test_bad_files_are_refused_before_anything_is_written(name, small, tmp_path):
    star, (spoil, words) = small.variant(tmp_path), SPOILED[name]
    spoil(small, tmp_path)
    with pytest.raises(InputError, match=words):
        cryomaxcut.classify(star, 2, tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("classes", "options", "words"),
    [
        (1, {}, "from 2 to 32"),
        (33, {}, "from 2 to 32"),
        (2, {"symmetry": "C0"}, "Unknown symmetry"),
        (2, {"method": "paper", "symmetry": "D2"}, "assumes no symmetry"),
        (2, {"solver": "exact"}, "at most 200"),
        (2, {"memory_gb": 0.1}, "needs about"),
        (2, {"pixel_size_angstrom": 2}, "only fills in"),
        (2, {"mask": "absent.mrc"}, "absent.mrc"),
        (2, {"scratch": "absent"}, "scratch"),
        (2, {"map_pixel_angstrom": 0}, "maps' pixel size"),
        (2, {"threads": 0}, "threads"),
        (2, {"threads": 10**9}, "threads"),
    ],
)
def test_bad_options(classes, options, words, small, tmp_path):
    with pytest.raises(InputError, match=words):
        small.classify(classes, tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("count", "box", "options", "words"),
    [
        (3, 64, Options(classes=4), "only 3 particles"),
        (10**8, 64, Options(), "the limit is"),
        (100, 4097, Options(), "from 16 to 4096"),
        (100, 4096, Options(memory_gb=64), "--map-pixel"),
        (30_001, 64, Options(classes=2, method="paper"), "default method"),
    ],
)
def test_limits(count, box, options, words):
    with pytest.raises(InputError, match=words):
        resources.plan(count, box, 300.0, options, True, 2)


def test_a_tight_memory_limit_coarsens_and_spills_before_it_refuses():
    roomy, tight = (resources.plan(500_000, 128, 300.0, Options(memory_gb=gb), True, 2) for gb in (64, 1.5))
    assert (roomy.radius, roomy.map_padding) == (32, 2)
    assert tight.radius < 32
    assert tight.store_bytes < tight.memory_bytes <= 1.5 * resources.GB


def test_an_empty_mask(small, tmp_path):
    write_map(tmp_path / "mask.mrc", np.zeros((32,) * 3), 8.0)
    with pytest.raises(InputError, match="mask is empty"):
        small.classify(2, tmp_path / "out", mask=tmp_path / "mask.mrc")


def test_two_different_stacks_of_one_name_are_ambiguous(small, tmp_path):
    small.variant(tmp_path, images=-small.images())
    os.chdir(tmp_path)
    with pytest.raises(InputError, match="ambiguous"):
        small.classify(2, "out")


def test_the_command_gives_status_2_and_one_line(tmp_path):
    done = command("classify", tmp_path / "absent.star", "-k", 2, "-o", tmp_path / "out")
    assert done.returncode == 2
    assert len(done.stderr.splitlines()) == 1
    assert "absent.star" in done.stderr


@pytest.mark.parametrize("method", ["residual", "paper"])
def test_unusable_images_are_set_aside(method, small, tmp_path):
    images, bad = small.images(), [3, 100, 101, 299]
    images[3, 5, 5], images[100, 0, 0], images[101], images[299] = np.nan, np.inf, 0, 0.1
    results = cryomaxcut.classify(small.variant(tmp_path, images=images), 2, tmp_path / "out", method=method)
    names = small.tables()[1].texts("rlnImageName")
    assert output_table(results, "set_aside.star").texts("rlnImageName") == [names[row] for row in bad]
    assert output_table(results).texts("rlnImageName") == [name for row, name in enumerate(names) if row not in bad]
    assert results.summary["particles"]["set_aside"] == 4
    assert method == "paper" or np.mean(results.labels == np.delete(small.labels, bad) + 1) > 0.98


def test_only_unusable_images(small, tmp_path):
    with pytest.raises(InputError, match="only 0 of 300"):
        cryomaxcut.classify(small.variant(tmp_path, images=small.images() * 0), 2, tmp_path / "out")


@pytest.mark.parametrize(
    ("moment", "resumed"), [("Finding classes", False), ("Reconstructing maps", True), ("Writing results", True)]
)
def test_a_killed_run_leaves_no_result_and_resumes(moment, resumed, small, small_result, tmp_path):
    arguments = ("classify", small.star, "-k", 2, "-o", tmp_path, "--threads", 2)
    with subprocess.Popen(command_line(*arguments), stdout=subprocess.PIPE, text=True) as process:
        next(line for line in process.stdout if moment in line)
        process.kill()
    assert [path.name for path in tmp_path.iterdir()] == [".work"]
    log = []
    assert np.array_equal(small.classify(2, tmp_path, log=log.append).labels, small_result.labels)
    assert any("Resuming" in line for line in log) == resumed


def test_a_full_disk_leaves_no_result_and_resumes(small, small_result, tmp_path):
    def limit_files():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, 200_000))

    done = command("classify", small.star, "-k", 2, "-o", tmp_path, "--threads", 2, preexec_fn=limit_files)
    assert (done.returncode, len(done.stderr.splitlines())) == (1, 1)
    assert [path.name for path in tmp_path.iterdir()] == [".work"]
    assert np.array_equal(small.classify(2, tmp_path).labels, small_result.labels)


def test_a_newer_format_is_refused(tmp_path):
    (tmp_path / "summary.json").write_text('{"format_version": 99}')
    with pytest.raises(InputError, match="newer"):
        Results.load(tmp_path)


def test_an_installation_with_nowhere_to_cache_still_runs(small, small_result, tmp_path):
    """Files in the place of every cache folder stop even root from writing there."""
    shutil.copytree(
        Path(cryomaxcut.__file__).parent, tmp_path / "cryomaxcut", ignore=shutil.ignore_patterns("__pycache__")
    )
    for package in tmp_path.glob("cryomaxcut/**/__init__.py"):
        (package.parent / "__pycache__").touch()
    (tmp_path / "home").touch()
    variables = {
        **os.environ,
        "HOME": str(tmp_path / "home"),
        "XDG_CACHE_HOME": str(tmp_path / "home"),
        "NUMBA_CACHE_DIR": "",
    }
    subprocess.run(
        [sys.executable, "-m", "cryomaxcut", "classify", small.star, "-k", "2", "-o", "out"],
        cwd=tmp_path,
        env=variables,
        check=True,
    )
    assert np.array_equal(Results.load(tmp_path / "out").labels, small_result.labels)
    assert not list(tmp_path.glob("**/*.nbi"))


@pytest.mark.parametrize(
    "options",
    [
        {"resolution_angstrom": 1e-310},
        {"resolution_angstrom": 1e308, "memory_gb": 1e308},
        {"map_pixel_angstrom": 1e308},
    ],
    ids=str,
)
def test_extreme_numbers_are_brought_within_what_the_box_allows(options, small, tmp_path):
    assert len(small.classify(2, tmp_path, **options).labels) == 300


def test_centring_without_room_to_move_divides_by_nothing():
    values = np.random.default_rng(0).normal(size=(20, len(disc(8)))).astype("c8")
    with np.errstate(all="raise", under="ignore"):
        assert not ring_shifts(Spectra(values, np.ones(values.shape, "f4")), 0.0).any()


@pytest.mark.parametrize("kilobytes", [0, 30, 400])
def test_a_limit_on_the_size_of_files_gives_one_line(kilobytes, small, tmp_path):
    def limit_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (kilobytes * 1000,) * 2)

    done = command("classify", small.star, "-k", 2, "-o", tmp_path, "--threads", 1, preexec_fn=limit_files)
    assert done.returncode == 1
    (line,) = done.stderr.splitlines()
    assert "ulimit -f" in line


def test_a_fault_of_our_own_gives_one_line(small, tmp_path):
    spoil = "import cryomaxcut.pipeline as p, cryomaxcut.cli as c; p.operators = None; raise SystemExit(c.main())"
    arguments = [sys.executable, "-c", spoil, "classify", small.star, "-k", "2", "-o", tmp_path]
    done = subprocess.run(arguments, capture_output=True, text=True)
    assert done.returncode == 1
    (line,) = done.stderr.splitlines()
    assert "internal fault" in line
    assert "TypeError" in line
    assert "pipeline.py" in line


def test_a_run_in_which_every_particle_is_unsure_says_so(tmp_path):
    data = make_data(tmp_path, box=16, states=1, particles=600, snr=1.0, motion_degrees=(50,))
    results = data.classify(32, tmp_path / "out", min_probability=0.999)  # no particle is so surely in one narrow step
    assert results.summary["particles"]["unsure"] == 600
    assert any("No particle reaches the probability of 0.999" in warning for warning in results.warnings)


def test_the_count_of_junk_is_that_of_its_file(tmp_path):
    data = make_data(tmp_path, box=24, particles=500, snr=1.0, junk=0.2)
    results = data.classify(2, tmp_path / "out", min_probability=0.95)
    counts, unsure = results.summary["particles"], output_table(results, "unsure.star").numbers("cmcJunk").sum()
    assert counts["junk"] == len(output_table(results, "junk.star")) == sum(one["junk"] for one in results.classes)
    assert counts["unsure_junk"] == unsure > 0
    assert any(f"{counts['junk']} flagged as junk" in line for line in results.lines())
