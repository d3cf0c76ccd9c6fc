import base64
import io
import re
from dataclasses import replace

import mrcfile
import numpy as np
import pytest
from helpers import make_data, output_table
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from PIL import Image

from cryomaxcut.analysis.agreement import compare
from cryomaxcut.report.figures import VIEWS
from cryomaxcut.report.html import report_html
from cryomaxcut.runtime.progress import Progress


def test_the_report_holds_every_figure_and_nothing_from_outside(small_result):
    page = (small_result.folder / "report.html").read_text("utf-8")
    sources = re.findall(r"""(?:src|href)=["']([^#"'][^"']*)""", page)
    assert len(sources) == len(VIEWS) + 4  # the landscape, the part, and each class in the flow chart
    for source in sources:
        assert (
            np.asarray(Image.open(io.BytesIO(base64.b64decode(source.split("data:image/png;base64,")[1])))).std() > 10
        )
    assert small_result.summary["verdict"] in page


@pytest.mark.parametrize("name", ["slices", "projections", "local"])
def test_a_scale_bar_has_the_length_that_it_names(small_result, name):
    figure = Figure(VIEWS[name].size(small_result))
    VIEWS[name].draw(figure, small_result)
    axes = figure.axes[0]
    (bar,) = axes.artists
    assert bar.txt_label.get_text() == "100 Å"
    assert bar.size_bar.get_children()[0].get_width() / np.ptp(axes.get_xlim()) == pytest.approx(100 / (3 * 256))


def test_names_stay_text(small_result):
    name = "<script>alert(1)</script>"
    page = report_html(
        replace(
            small_result,
            summary={
                **small_result.summary,
                "input": name,
                "warnings": [name],
                "options": {**small_result.summary["options"], "mask": name},
            },
        )
    )
    assert name not in page
    assert page.count("&lt;script&gt;") == 3


def test_the_chimerax_script_opens_every_map_at_one_level(small_result):
    script = (small_result.folder / "maps.cxc").read_text()
    maps = [f"class00{number}_{kind}.mrc" for number in (1, 2) for kind in ("filtered", "sharpened")]
    assert re.findall(r"^open (.*)", script, re.MULTILINE) == [
        *maps,
        "part1_with.mrc",
        "part1_without.mrc",
        "difference.mrc",
    ]
    models, levels = zip(*re.findall(r"volume #(\d+) .* level (\S+)", script))
    (level,) = set(map(float, levels))
    for model in models[:2]:
        assert 0.2 < level / mrcfile.read(small_result.folder / maps[int(model) - 1]).max() < 0.6
    assert len(models) == 4


def test_each_particle_has_a_probability_for_every_class(tmp_path, undrawn):
    data = make_data(tmp_path, box=24, states=3, particles=1500, snr=0.2)
    results = data.classify(4, tmp_path / "out")
    probabilities, table = results.probabilities, output_table(results)
    assert probabilities.shape == (1500, 3)
    assert np.allclose(probabilities.sum(1), 1, atol=1e-4)
    assert np.array_equal(probabilities.argmax(1) + 1, results.labels)
    assert np.allclose(probabilities.max(1), table.numbers("rlnMaxValueProbDistribution"), atol=1e-5)
    truth = np.zeros(1500, int)
    for found, true in compare(results.labels, data.labels).matches:
        truth[data.labels == true] = found - 1
    second, third = np.argsort(-probabilities, 1)[:, 1:3].T
    assert np.sum(truth == second) > 2 * np.sum(truth == third) + 10


def test_agreement_on_a_row_of_the_papers_table():
    agreement = compare(np.repeat([1, 1, 2, 2], [2397, 12, 103, 2488]), np.repeat([1, 2, 1, 2], [2397, 12, 103, 2488]))
    assert agreement.precision == pytest.approx(0.960, abs=5e-4)
    assert agreement.confusion.tolist() == [[2397, 12], [103, 2488]]


@given(st.integers(0, 10**6))
def test_adjusted_rand_index_by_counting_pairs(seed):
    first, second = np.random.default_rng(seed).integers(3, size=(2, 30))
    a, b = ((labels[:, None] == labels)[np.triu_indices(30, 1)] for labels in (first, second))
    chance = a.mean() * b.mean()
    assert compare(first, second).adjusted_rand_index == pytest.approx(
        ((a & b).mean() - chance) / ((a.mean() + b.mean()) / 2 - chance)
    )


def test_progress_gives_the_time_left_in_plain_lines():
    lines = []
    progress = Progress(lines.append)
    progress.plan({"First": 6000, "Second": 1200})
    progress.stage("First")
    assert re.fullmatch(r"\[\d\d:\d\d\] First \(about \d\.\d h left\)", lines[0])
