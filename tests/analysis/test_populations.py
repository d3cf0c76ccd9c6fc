"""Populations with intervals, counts that agree, differences in words, and the supplement."""

import csv
import re
from xml.etree import ElementTree

import numpy as np
import pytest
from helpers import ball, make_data, output_table

from cryomaxcut.analysis.differences import changes_between, coarse_map
from cryomaxcut.analysis.populations import fit_mixture
from cryomaxcut.continuum.latent import Latent
from cryomaxcut.simulation.phantom import phantom_states


def faint_particles(rng, count=3000):
    """A fifth are of a state that lies two deviations of the noise away. Views differ in what they show of it."""
    precision, places = rng.uniform(0.4, 1.6, count), 2.0 * (rng.random(count) < 0.2)
    overlap = precision * places + np.sqrt(precision) * rng.normal(size=count)
    return Latent(overlap[:, None], precision[:, None, None], np.ones(count))


def fitted_populations(latent, places, shares, molecules):
    return fit_mixture(latent, places, shares, molecules, None, np.eye(places.size)).populations


def test_intervals_cover_a_faint_state_whose_place_was_misjudged():
    rng, start = np.random.default_rng(0), (np.array([[0.15], [1.6]]), np.array([0.7, 0.3]))
    tables = [fitted_populations(faint_particles(rng), *start, np.arange(3000)).table()[1] for _ in range(100)]
    shares, low, high = np.transpose(tables)
    assert 90 <= np.sum((low < 0.2) & (high > 0.2)) <= 99
    assert shares.mean() == pytest.approx(0.2, abs=0.01)


def test_copies_do_not_narrow_an_interval():
    latent, start = faint_particles(np.random.default_rng(1)), (np.array([[0.0], [2]]), np.array([0.8, 0.2]))
    rows = np.tile(np.arange(3000), 4)
    copied = Latent(latent.overlap[rows], latent.precision[rows], np.ones(12000))
    once, often = (
        fitted_populations(*case).table()[1] for case in ((latent, *start, rows[:3000]), (copied, *start, rows))
    )
    assert np.ptp(often) == pytest.approx(np.ptp(once), rel=0.15)


BODY = ball(48, (0, 0, -0.08), 0.2)


def with_domain(centre):
    return np.maximum(BODY, ball(48, centre, 0.1))


def changes(reference, other, sign=1):
    rng = np.random.default_rng(0)
    maps = (
        sign * (scale * volume + rng.normal(0, 0.5, volume.shape)) for scale, volume in ((1, reference), (1.2, other))
    )
    return changes_between(*(coarse_map(volume.astype("f4"), 200) for volume in maps), 200)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_lost_domain_is_weighed_and_placed(sign):
    whole = with_domain((0.1, 0, 0.2))
    (change,) = changes(whole, BODY, sign)
    assert change.kind == "loss"
    assert change.mass_fraction == pytest.approx(1 - BODY.sum() / whole.sum(), rel=0.15)
    assert change.place == pytest.approx((0.7, 0.5, 0.6), abs=0.02)


@pytest.mark.parametrize("step", [0.04, 0.1, 0.24])
def test_a_moved_domain_is_one_shift(step):
    (change,) = changes(with_domain((-step / 2, 0, 0.22)), with_domain((step / 2, 0, 0.22)))
    assert change.kind == "shift"
    assert change.shift == pytest.approx((0, 0, step), abs=0.25 * step)


def test_distant_parts_are_not_called_a_shift_and_noise_is_no_change():
    found = changes(with_domain((-0.29, 0, -0.08)), with_domain((0.29, 0, -0.08)))
    assert sorted(change.kind for change in found) == ["gain", "loss"]
    assert changes(BODY, BODY) == []


@pytest.fixture(scope="module")
def dirty(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dirty")
    data = make_data(folder, box=24, particles=1200, shares=(3, 1), snr=0.7, junk=0.15)
    return data.classify(3, folder / "out", molecular_mass_kda=800)


def test_every_count_is_that_of_the_star_file(dirty):
    texts = [
        "\n".join(dirty.lines()),
        *((dirty.folder / name).read_text("utf-8") for name in ("methods.txt", "flow_chart.svg")),
    ]
    texts.append(re.search("<table>.*?</table>", (dirty.folder / "report.html").read_text("utf-8"))[0])
    with open(dirty.folder / "classes.csv", encoding="utf-8-sig") as file:
        table = list(csv.DictReader(file))
    for entry, row in zip(dirty.classes, table):
        rows = len(output_table(dirty, f"class00{entry['number']}.star"))
        assert entry["kept"] == int(row["Particles"]) == rows < entry["particles"]
        for text in texts:
            assert re.search(rf"\b{rows}\b", text)
            assert not re.search(rf"\b{entry['particles']}\b(?![.'])", text)
    assert len(table) == 2


def test_populations_and_masses_of_a_run(dirty):
    first, second = dirty.summary["classes"]
    assert second["population_interval"][0] < 0.25 < second["population_interval"][1] < 0.3
    assert first["population"] + second["population"] == pytest.approx(1, abs=1e-3)
    assert not dirty.warnings  # setting junk apart is normal work
    masses = [volume.sum() for volume in phantom_states(24, 2)]
    assert second["mass_change_kda"] == pytest.approx(800 * (masses[1] - masses[0]) / max(masses), rel=0.25)
    assert any(re.match(r"Class 2, against class 1: \d+ kDa .* at \(", line) for line in dirty.lines())


def test_the_flow_chart_is_valid_svg_whose_numbers_add_up(dirty):
    words = [element.text for element in ElementTree.parse(dirty.folder / "flow_chart.svg").iterfind(".//{*}text")]
    counts = [int(word.split()[0].replace(",", "")) for word in words if re.fullmatch(r"[\d,]+ (particles|junk)", word)]
    total, junk, kept, *classes = counts
    assert (total, kept, len(classes)) == (1200, total - junk, 2)
    assert sum(classes) == kept


@pytest.mark.parametrize("most", [400_000, 700], ids=["all", "an even sample"])
def test_populations_of_a_set_that_is_larger_than_the_subset(most, tmp_path, monkeypatch, undrawn):
    monkeypatch.setattr("cryomaxcut.stages.subset.SUBSET", 500)
    monkeypatch.setattr("cryomaxcut.analysis.populations._MOST_PARTICLES", most)
    results = make_data(tmp_path, box=24, particles=1400, shares=(7, 3), snr=0.5).classify(
        2, tmp_path / "out", threads=1
    )
    low, high = results.classes[1]["population_interval"]
    assert low < 0.3 < high
    assert high - low == pytest.approx(2 * 1.96 * (0.21 / min(most, 1400)) ** 0.5, rel=0.2)
