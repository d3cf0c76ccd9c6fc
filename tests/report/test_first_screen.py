"""What a reader sees before scrolling."""

import html
import re
from dataclasses import replace

import pytest
from helpers import make_data, rotations_of, set_rotations

from cryomaxcut import InputError, classify, cli
from cryomaxcut.io.upgrade import upgraded
from cryomaxcut.report.first_screen import answers_html, headline
from cryomaxcut.report.results import Results

pytestmark = pytest.mark.usefixtures("undrawn")
OUR_TERMS = r"\b(z|nats?|cuts?|graph|standard errors?|unseen|valley|wells?|landscape|latent|factors?|likelihood|null)\b"


def first_screen(results):
    text = html.unescape(re.sub(r"<[^>]*>", " ", f"{headline(results)}. {answers_html(results)}"))
    assert not re.search(OUR_TERMS, text, re.IGNORECASE)
    return text


def test_states_come_with_their_sizes_resolutions_differences_and_the_next_step(small_result):
    text, second = first_screen(small_result), small_result.classes[1]
    assert text.startswith("2 states.")
    assert "Very sure" in text
    for entry in small_result.classes:
        assert f" {entry['kept']} " in text
        assert f"{entry['masked_resolution_angstrom']:.1f} Å" in text
    assert "({:.0f}, {:.0f}, {:.0f}) Å".format(*second["differences"][0]["place_angstrom"]) in text
    assert "from class001.star" in text
    assert "more than the 2 states that you allowed" in text


def test_the_command_needs_no_k_and_one_state_is_one_class_with_any(tmp_path):
    data = make_data(tmp_path, box=24, states=1, particles=300, snr=0.5)
    assert cli.main(["classify", str(data.star), "-o", str(tmp_path / "auto"), "--quiet"]) == 0
    found = Results.load(tmp_path / "auto")
    assert (found.summary["options"]["classes"], len(found.classes)) == ("auto", 1)
    assert first_screen(found).startswith("One state.")
    assert "could hide in the noise" in first_screen(found)
    assert first_screen(data.classify(2, tmp_path / "two")) == first_screen(found)


def test_a_doubt_stands_beside_the_answer_and_takes_its_certainty(tmp_path):
    data = make_data(tmp_path / "in", box=24, particles=600, snr=1.0)
    optics, table = data.tables()
    table.set("rlnOpticsGroup", data.labels + 1, "%d")
    optics = optics.take([0, 0])
    optics.set("rlnOpticsGroup", [1, 2], "%d")
    optics.set("rlnOpticsGroupName", ["a", "b"], "%s")
    text = first_screen(classify(data.variant(tmp_path / "groups", [optics, table]), "auto", tmp_path / "out"))
    assert "Not certain" in text
    assert "The split follows optics group" in text


def test_poses_that_do_not_fit_give_no_answer(small, tmp_path):
    optics, table = small.tables()
    set_rotations(table, rotations_of(table)[::-1])
    with pytest.raises(InputError, match="No verdict"):
        classify(small.variant(tmp_path / "in", [optics, table]), "auto", tmp_path / "out")
    text = first_screen(Results.load(tmp_path / "out" / "no_verdict"))
    assert text.startswith("No answer")
    assert "Refine each" not in text


def test_an_older_result_shows_its_verdict_and_all_its_warnings(small_result):
    summary = {key: value for key, value in small_result.summary.items() if key != "overview"}
    page = answers_html(replace(small_result, summary=upgraded({**summary, "warnings": ["Mind this."]})))
    assert summary["verdict"] in page
    assert "Mind this." in page
