"""Two conditions, a selection with Scipion's own tool, a focused second round, and applying its classes."""

import numpy as np
import pytest
from helpers import (
    accuracy_by_id,
    ball,
    import_star,
    ligand_maps,
    make_data,
    new_classification,
    point,
    refined_in,
    save_star,
    without,
)
from pwem.protocols import ProtSetFilter
from pyworkflow.object import Pointer
from scipion_home import launch

from cryomaxcut.simulation.phantom import phantom_states
from cryomaxcut_plugin.protocols import ProtMaxCutApply


def test_two_conditions_a_selection_and_a_focused_round(project, tmp_path):
    (base,), places = phantom_states(32, 1), [(0.25, 0, 0.1), (-0.1, -0.25, 0)]
    first, second = (base.max() * ball(32, place, 0.08) for place in places)
    maps = [base, base + first, base + second, base + first + second]
    conditions = {"apo": (4, 1, 4, 1), "with ligand": (1, 3, 1, 3)}
    sets, imports = [], []
    for seed, (name, shares) in enumerate(conditions.items()):
        sets.append(make_data(tmp_path / str(seed), maps=maps, particles=240, snr=0.8, shares=shares, seed=seed))
        imports.append(import_star(project, sets[-1].star, label=name))
    labels, spheres = (
        np.concatenate([one.labels for one in sets]),
        [f"{x} {y} {z} 35" for x, y, z in 128 + 256 * np.array(places)],
    )

    both = new_classification(project, imports[0], focusSphere=spheres[0])
    both.otherConditions.append(Pointer(imports[1], extended="outputParticles"))
    both = launch(project, both)
    assert accuracy_by_id(both.outputClasses, labels % 2) > 0.97
    assert [one["name"] for one in both.results().conditions] == ["apo", "with_ligand"]
    assert [one["populations"][1] for one in both.results().conditions] == pytest.approx([0.2, 0.75], abs=0.03)
    assert any(line.startswith("The populations differ") for line in both.summary())
    assert all(one._cmcCondition.get() == 1 + (one.getObjId() > 240) for one in both.outputParticles_001)

    sure = project.newProtocol(
        ProtSetFilter, operation=ProtSetFilter.CHOICE_FORMULA, formula="item._cmcProbability.get() > 0.9"
    )
    point(sure.inputSet, both, "outputParticles_001")
    sure = launch(project, sure)
    ((output, chosen),) = sure.iterOutputAttributes()
    second_round = launch(project, new_classification(project, sure, output, focusSphere=spheres[1]))
    assert 200 < chosen.getSize() <= both.outputParticles_001.getSize()
    assert accuracy_by_id(second_round.outputClasses, labels // 2) > 0.97

    applied = project.newProtocol(ProtMaxCutApply, numberOfThreads=1)
    applied.inputClassification.set(both)
    point(applied.inputParticles, imports[1], "outputParticles")
    assert launch(project, applied).outputParticles_002.getSize() == pytest.approx(180, abs=6)
    refocused = new_classification(project, imports[1])
    refocused.focusClassification.set(both)
    assert refocused.options().focus_result == both.resultFolder()
    assert not refocused.validate()


def test_each_subunit_is_a_particle_of_an_output(project, tmp_path):
    data = refined_in("C2", tmp_path, ligand_maps("C2", [[0, 0], [1, 0]], density=1), particles=300, snr=1)
    save_star(data.star, [without(table, "rlnRandomSubset") for table in data.tables()])
    run = launch(project, new_classification(project, import_star(project, data.star, 6.0)))
    assert run.results().summary["symmetry"]["group"] == "C2"
    states = np.reshape([one._cmcSubunitState1.get() for one in run.outputSubunits], (-1, 2))
    assert np.mean(states.sum(1) == data.labels) > 0.95
    halves = np.reshape([one._rlnRandomSubset.get() for one in run.outputSubunits], (-1, 2))
    assert np.array_equal(halves[:, 0], halves[:, 1])
    assert halves.mean() == pytest.approx(1.5, abs=0.1)
