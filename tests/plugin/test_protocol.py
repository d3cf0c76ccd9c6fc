"""The plugin in real Scipion projects."""

import io
import json
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from gpus import simulated_gpus
from helpers import (
    accuracy_by_id,
    ball,
    classes_by_id,
    import_star,
    make_data,
    new_classification,
    point,
    save_star,
    set_places,
    write_model,
    write_stack,
)
from hypothesis import given, settings
from hypothesis import strategies as st
from pwem import objects, protocols
from pwem.emlib.image import ImageHandler
from pyworkflow.object import Float, Integer, Pointer, String
from pyworkflow.project import Manager
from pyworkflow.protocol import MODE_RESUME
from scipion_home import launch

from cryomaxcut import Options
from cryomaxcut.analysis.agreement import compare
from cryomaxcut.imaging.poses import angles_between, random_rotations, registered
from cryomaxcut.io.mrc import write_map
from cryomaxcut.io.particles import read_particles
from cryomaxcut.io.reader import Reader
from cryomaxcut.io.star import read_star
from cryomaxcut.runtime.executor import Executor
from cryomaxcut_plugin import convert
from cryomaxcut_plugin.protocols import ProtMaxCutCompare, ProtMaxCutSimulate


def sql(items, statement):
    with closing(sqlite3.connect(items.getFileName())) as database, database:
        database.execute(statement)


def test_outputs_with_gaps_disabled_and_unusable_particles(small, project, tmp_path):
    from cryomaxcut_plugin.viewers import MaxCutViewer

    images, (optics, table) = small.images(), small.tables()
    images[10] = np.nan
    table.set("rlnRandomSubset", np.arange(300) % 2 + 1, "%d")
    table.set("rlnMicrographName", ["a.mrc"] * 300, "%s")
    imported = import_star(project, small.variant(tmp_path, [optics, table], images))
    sql(imported.outputParticles, "DELETE FROM Objects WHERE id % 7 = 0")
    sql(imported.outputParticles, "UPDATE Objects SET enabled = 0 WHERE id % 10 = 1 AND id != 11")
    protocol = launch(project, new_classification(project, imported, minProbability=0.9999))

    given = {
        particle.getObjId(): particle.getObjDict() for particle in imported.outputParticles if particle.isEnabled()
    }
    found = classes_by_id(protocol.outputClasses)
    unsure, aside = (
        [particle.getObjId() for particle in items] for items in (protocol.outputUnsure, protocol.outputSetAside)
    )
    assert aside == [11]
    assert sorted([*found, *unsure, *aside]) == sorted(given)
    assert accuracy_by_id(protocol.outputClasses, small.labels) > 0.99
    for number in (1, 2):
        particles, item, volume = (
            getattr(protocol, f"outputParticles_{number:03d}"),
            protocol.outputClasses[number],
            protocol.outputVolumes[number],
        )
        assert particles.getSize() == item.getSize() == list(found.values()).count(number)
        assert particles.hasCTF()
        assert particles.hasAlignmentProj()
        assert (particles.getSamplingRate(), volume.getSamplingRate(), volume.getDim()) == (8, 8, (32, 32, 32))
        assert item.getRepresentative().getFileName() == volume.getFileName()
        assert len(volume.getHalfMaps(asList=True)) == 2
        for particle in particles:
            assert found[particle.getObjId()] == particle.getClassId() == number
            assert particle._cmcProbability.get() >= 0.9999
            kept = particle.getObjDict()
            assert all(kept[name] == value for name, value in given[particle.getObjId()].items() if name != "_classId")
    assert [(one._cmcPart1.get(), one.getDim()) for one in protocol.outputPart_001] == [(1, (32,) * 3), (0, (32,) * 3)]
    assert all((one._cmcPart1.get() > 0.5) == small.labels[one.getObjId() - 1] for one in protocol.outputParticles_002)
    viewer = MaxCutViewer(project=project, protocol=protocol)
    viewer.setProtocol(protocol)
    (plotter,) = viewer._getVisualizeDict()["parts"]("parts")
    assert [axes.get_title() for axes in plotter.getFigure().axes if axes.images][:2] == ["With", "Without"]
    plotter.close()
    assert "evidence of 2 distinct states" in protocol.summary()[0]
    assert "maximum cut" in protocol.methods()[0]
    assert "1609.01100" in " ".join(protocol.citations())


def test_a_new_protocol_finds_the_number_of_classes_unless_it_is_given_one(project):
    from cryomaxcut_plugin.protocols import ProtMaxCutClassify3D

    def classes_of(protocol):
        return protocol.options().classes

    def new(**parameters):
        return project.newProtocol(ProtMaxCutClassify3D, **parameters)

    def loaded(**parameters):
        workflow = [{"object.className": "ProtMaxCutClassify3D", "object.id": "1", **parameters}]
        return project.loadProtocols(jsonStr=json.dumps(workflow))["1"]

    for make in (new, loaded):
        assert classes_of(make()) == classes_of(make(numberOfClasses=0)) == "auto"
        assert classes_of(make(numberOfClasses=4)) == 4
        assert classes_of(make(autoClasses=False)) == 3
        assert classes_of(make(autoClasses=True, numberOfClasses=4)) == "auto"
    later = new()
    for number in (3, 5):
        later.numberOfClasses.set(number)
        assert classes_of(later) == number
    for protocol, classes in ((new(), "auto"), (later, 5)):
        project.saveProtocol(protocol)
        assert classes_of(project.copyProtocol(protocol)) == classes
        assert classes_of(Manager().loadProject(project.getShortName()).getProtocol(protocol.getObjId())) == classes


def test_continue_after_a_change_shows_nothing_stale(project, tmp_path):
    data = make_data(tmp_path, states=3, particles=600, snr=1.0)
    imported = import_star(project, data.star)
    protocol = launch(project, new_classification(project, imported, numberOfClasses=3))
    assert protocol.outputParticles_003.getSize() > 150
    protocol.numberOfClasses.set(2)
    protocol.runMode.set(MODE_RESUME)
    launch(project, protocol)
    protocol = project.getProtocol(protocol.getObjId())
    assert protocol.outputClasses.getSize() == 2
    assert sorted(name for name, _ in protocol.iterOutputAttributes()) == [
        "outputClasses",
        "outputFSCs",
        "outputFilteredVolumes",
        "outputLocalResolution",
        "outputMask_001",
        "outputMask_002",
        "outputPart_001",
        "outputPart_002",
        "outputParticles_001",
        "outputParticles_002",
        "outputSharpenedVolumes",
        "outputVolumes",
    ]
    sql(imported.outputParticles, "UPDATE Objects SET enabled = 0 WHERE id > 400")
    assert sorted(classes_by_id(launch(project, protocol).outputClasses)) == list(range(1, 401))


def test_junk_leaves_the_classes_of_new_runs_and_stays_in_those_of_saved_ones(project, tmp_path):
    data = make_data(tmp_path, box=24, particles=500, snr=1.0, junk=0.15)
    protocol = launch(project, new_classification(project, import_star(project, data.star, 256 / 24)))
    junk, kept = sorted(particle.getObjId() for particle in protocol.outputJunk), classes_by_id(protocol.outputClasses)
    assert sorted([*junk, *kept]) == list(range(1, 501))
    assert np.mean(np.isin(np.arange(500) + 1, junk) == data.simulation.junk) > 0.98
    assert len(protocol.outputParticles_001) + len(protocol.outputParticles_002) == len(kept)
    assert project.copyProtocol(protocol).leaveOutJunk.get()

    project.getRunsGraph(refresh=True)
    (steps,) = json.loads(project.getProtocolsJson([protocol]))
    for saved, expected in ((steps, True), ({name: steps[name] for name in steps if name != "leaveOutJunk"}, False)):
        (loaded,) = project.loadProtocols(jsonStr=json.dumps([saved])).values()
        assert loaded.leaveOutJunk.get() is expected

    protocol.leaveOutJunk.set(False)
    protocol.runMode.set(MODE_RESUME)
    protocol = project.getProtocol(launch(project, protocol).getObjId())
    assert len(classes_by_id(protocol.outputClasses)) == 500
    assert sorted(p.getObjId() for item in protocol.outputClasses for p in item if p._cmcJunk.get()) == junk


def test_picks_made_twice_are_known_by_scipions_coordinates(small, project, tmp_path):
    (optics, table), rows = small.tables(), np.r_[:300, :30]
    table = table.take(rows)
    table.set("rlnImageName", np.arange(330) + 1, "%d@particles.mrcs")
    set_places(table, rows)
    imported = import_star(project, small.variant(tmp_path, [optics, table], small.images()[rows]))
    convert.write_input(imported.outputParticles, tmp_path / "input.star")
    assert np.array_equal(read_particles(tmp_path / "input.star", Options()).duplicates, np.arange(330) >= 300)


def test_the_commands_message_becomes_the_protocols(small, project, tmp_path):
    imported = import_star(project, small.variant(tmp_path))
    write_map(tmp_path / "mask.mrc", 0 * ball(32, (0, 0, 0), 0.2), 8.0)
    mask = launch(
        project, project.newProtocol(protocols.ProtImportMask, maskPath=str(tmp_path / "mask.mrc"), samplingRate=8)
    )
    protocol = new_classification(project, imported)
    point(protocol.focusMask, mask, "outputMask")
    with pytest.raises(RuntimeError, match="mask is empty"):
        launch(project, protocol)
    assert not list(protocol.iterOutputAttributes())


def test_validation_and_warnings(small, project, tmp_path):
    imported = import_star(project, small.variant(tmp_path))
    assert new_classification(project, imported).validate() == []
    assert "GB of memory" in new_classification(project, imported).summary()[0]
    for parameters, words in [
        ({"numberOfClasses": 1}, "from 2 to"),
        ({"symmetryGroup": "x"}, "Unknown symmetry"),
        ({"memoryLimit": 0.1}, "needs about"),
        ({"method": 1, "symmetryGroup": "c4"}, "assumes no symmetry"),
        ({"method": 1, "numberOfMpi": 2}, "one machine"),
        ({"useGpu": True, "gpuList": "first"}, "must be numbers"),
    ]:
        assert words in " ".join(new_classification(project, imported, **parameters).validate())
    protocol = new_classification(project, imported)
    imported.outputParticles.setAlignment2D()
    assert "rlnAngleRot is 0" in protocol.warnings()[0]
    assert "Expected: about" in protocol.warnings()[1]
    (tmp_path / "particles.mrcs").unlink()
    assert "is missing" in protocol.validate()[0]
    imported.outputParticles.setStreamState(imported.outputParticles.STREAM_OPEN)
    assert "still streaming" in protocol.validate()[0]


def test_the_form_chooses_the_gpu(small, project, tmp_path):
    imported = import_star(project, small.variant(tmp_path))
    protocol = new_classification(project, imported, numberOfClasses=2, useGpu=True, gpuList="1")
    with simulated_gpus("8e9 8e9"):
        launch(project, protocol)
    assert "using GPU 1" in Path(protocol.getStdoutLog()).read_text()
    assert accuracy_by_id(protocol.outputClasses, small.labels) > 0.95
    protocol._useQueue.set(True)
    assert protocol.options().gpu_numbers == ()


@pytest.mark.parametrize("with_angles", [True, False])
def test_the_papers_method_from_simulation_to_comparison_and_views(with_angles, project):
    from cryomaxcut.report.figures import VIEWS
    from cryomaxcut_plugin.viewers import MaxCutCompareViewer, MaxCutViewer

    simulated = launch(
        project,
        project.newProtocol(
            ProtMaxCutSimulate,
            boxSize=32,
            numberOfParticles=400,
            snr=20.0,
            withCtf=False,
            shift=0.5,
            withAngles=with_angles,
        ),
    )
    protocol = launch(project, new_classification(project, simulated, method=1))
    compared = project.newProtocol(ProtMaxCutCompare)
    point(compared.inputClasses, protocol, "outputClasses")
    point(compared.referenceClasses, simulated, "outputClasses")
    launch(project, compared)
    found, truth = classes_by_id(protocol.outputClasses), classes_by_id(simulated.outputClasses)
    precision = compare(*(np.array([labels[i] for i in truth]) for labels in (found, truth))).precision
    assert compared.outputPrecision.get() == pytest.approx(precision)
    assert precision > 0.85
    assert compared.outputFSCs.getSize() == 2
    assert protocol.outputParticles_001.hasAlignmentProj()
    given = read_particles(Path(simulated._getExtraPath("truth.star")), Options()).rotations
    ids, rotations = zip(*((p.getObjId(), p.getTransform().getMatrix()[:3, :3]) for p in protocol.outputParticles_001))
    assert (
        np.median(angles_between(registered(np.array(rotations), given[np.array(ids) - 1]), given[np.array(ids) - 1]))
        < 5
    )

    viewer = MaxCutViewer(project=project, protocol=protocol)
    viewer.setProtocol(protocol)
    shows = viewer._getVisualizeDict()
    assert set(shows) == {
        name for name, param in viewer._definition.iterAllParams() if type(param).__name__ == "LabelParam"
    }
    for plotter in [
        *(shows[name](name)[0] for name in VIEWS),
        *MaxCutCompareViewer(project=project)._visualize(compared),
    ]:
        plotter.getFigure().savefig(picture := io.BytesIO(), format="rgba")
        assert np.frombuffer(picture.getvalue(), np.uint8).std() > 10
        plotter.close()
    assert "not installed" in shows["chimera"]("chimera")[0].getMessage()
    assert "evidence" in shows["verdict"]("verdict")[0].getMessage()
    assert {type(shows[name](name)[0]).__name__ for name in ("scipion", "filtered")} == {"MDView"}


def test_members_of_2d_classes_follow_their_average(project, tmp_path):
    averages = make_data(tmp_path, particles=150, snr=20, ctf=False, shift_pixels=0)
    source = launch(
        project,
        project.newProtocol(ProtMaxCutSimulate, boxSize=32, samplingRate=8, numberOfParticles=450, withAngles=False),
    )
    classes = source._createSetOfClasses2D(source.outputParticles)
    classes.classifyItems(
        lambda particle, _: particle.setClassId((particle.getObjId() - 1) % 150 + 1),
        lambda item: item.setRepresentative(
            objects.Particle(location=(item.getObjId(), str(tmp_path / "particles.mrcs")))
        ),
    )
    source._defineOutputs(output2D=classes)
    protocol = launch(project, new_classification(project, source, "output2D", method=1))
    found = classes_by_id(protocol.outputClasses)
    assert sorted(found) == list(range(1, 451))
    assert all(found[identifier] == found[identifier + 150] for identifier in range(1, 301))
    assert accuracy_by_id(protocol.outputClasses, np.tile(averages.labels, 3)) > 0.95


def test_a_union_of_subsets(small, project, tmp_path):
    (optics, table), parts = small.tables(), []
    small.variant(tmp_path)
    for name, rows in (("a", slice(0, 120)), ("b", slice(120, 280))):
        parts.append(import_star(project, save_star(tmp_path / f"{name}.star", [optics, table.take(rows)])))
    union = project.newProtocol(protocols.ProtUnionSet)
    for part in parts:
        union.inputSets.append(part.outputParticles)
    protocol = launch(project, new_classification(project, launch(project, union), "outputSet", autoClasses=True))
    found = {particle.getIndex(): item.getObjId() for item in protocol.outputClasses for particle in item}
    assert sorted(found) == list(range(1, 281))
    assert compare(np.array([found[index] for index in range(1, 281)]), small.labels[:280]).accuracy > 0.98


def test_experimental_images(samples, project):
    protocol = launch(
        project, new_classification(project, import_star(project, samples / "sample_particles_relion30.star", 1.338))
    )
    assert len(classes_by_id(protocol.outputClasses)) == 17
    assert any("No evidence" in line for line in protocol.summary())


def new_set(path, pixel=2.0):
    particles = objects.SetOfParticles(filename=str(path))
    particles.setSamplingRate(pixel)
    particles.setAcquisition(
        objects.Acquisition(voltage=300, sphericalAberration=2.7, amplitudeContrast=0.1, magnification=5e4)
    )
    return particles


@pytest.mark.parametrize("suffix", [".stk", ".spi", ".hdf", ".mrc:mrcs"])
def test_image_formats_of_scipion(suffix, small, tmp_path):
    import h5py
    from PIL import Image

    images, name, particles = small.images()[:4], f"{tmp_path}/stack{suffix}", new_set(tmp_path / "set.sqlite")
    locations = [(index, name) for index in range(1, 5)]
    if suffix == ".hdf":
        with h5py.File(name, "w") as file:
            file.create_group("MDF/images").attrs["imageid_max"] = 3
            for index, image in enumerate(images):
                file[f"MDF/images/{index}/image"] = image
    elif suffix == ".spi":
        locations = [(0, f"{tmp_path}/{index}.spi") for index in range(4)]
        for image, (_, path) in zip(images, locations):
            Image.fromarray(image).save(path, "SPIDER")
    elif suffix == ".stk":
        for index in range(1, 5):
            ImageHandler().convert((index, str(small.folder / "particles.mrcs")), (index, name))
    else:
        write_stack(tmp_path / "stack.mrc", images)
    particles.append(objects.Particle(location=(1, str(small.folder / "particles.mrcs"))))  # sizing an .hdf needs EMAN
    for location in locations[::-1]:
        particles.append(objects.Particle(location=location))
    particles.write()
    convert.write_input(particles, tmp_path / "input.star")
    assert np.allclose(read_particles(tmp_path / "input.star", Options()).stacks.read(np.arange(1, 5)), images[::-1])


OPTICS = """data_optics
loop_
_rlnOpticsGroupName
_rlnOpticsGroup
_rlnVoltage
_rlnSphericalAberration
_rlnAmplitudeContrast
_rlnImagePixelSize
_rlnBeamTiltX
_rlnBeamTiltY
_rlnOddZernike
_rlnEvenZernike
_rlnMagMat00
_rlnMagMat01
_rlnMagMat10
_rlnMagMat11
opticsGroup1 1 300.0 2.7 0.1 2.0 0.0 0.0 [0,0,0,0,0,0] [0,0,0,0] 1.0 0.0 0.0 1.0
opticsGroup2 2 200.0 1.4 0.07 2.0 3.0 -2.0 [0.4,0.2,34.3,0,0,10.7] [0.2,6.1,0,-5.8] 1.02 0.01 0.01 0.99
"""


@settings(max_examples=10)
@given(seed=st.integers(0, 10**6), flipped=st.booleans())
def test_pose_ctf_optics_and_ids_round_trip(small, tmp_path_factory, seed, flipped):
    """Scipion's matrices are read by the RELION plugin's own converter, and by ours."""
    from relion.convert import createWriter

    rng, folder = np.random.default_rng(seed), tmp_path_factory.mktemp("trip")
    particles, ids = new_set(folder / "set.sqlite"), np.sort(rng.choice(1000, 8, replace=False)) + 1
    particles.setAlignmentProj()
    particles.setIsPhaseFlipped(flipped)
    particles.getAcquisition().opticsGroupInfo = String(OPTICS)
    matrices = convert.to_matrices(random_rotations(8, rng), rng.normal(0, 3, (8, 2)))
    for row, identifier in enumerate(ids.tolist()):
        particle = objects.Particle(location=(row + 1, str(small.folder / "particles.mrcs")), objId=identifier)
        particle.setTransform(objects.Transform(matrices[row].copy()))
        particle.setCTF(
            objects.CTFModel(
                defocusU=rng.uniform(2e4, 3e4),
                defocusV=rng.uniform(1e4, 2e4),
                defocusAngle=rng.uniform(0, 180),
                phaseShift=rng.uniform(0, 90),
            )
        )
        particle.getCTF().standardize()
        particle._rlnOpticsGroup = Integer(row % 2 + 1)
        particle._rlnCtfScalefactor = Float(1 + row / 10)
        particles.append(particle)
    particles.write()
    convert.write_input(particles, folder / "ours.star")
    createWriter().writeSetOfParticles(particles, str(folder / "theirs.star"), alignType=particles.getAlignment())
    ours, theirs = (
        read_particles(folder / name, Options(phase_flipped=flipped and name == "theirs.star"))
        for name in ("ours.star", "theirs.star")
    )
    assert np.allclose(ours.rotations, theirs.rotations, atol=1e-5)
    assert np.allclose(ours.shifts, theirs.shifts, atol=1e-5)
    mine, relions = (Reader(each, Executor()).load(np.arange(8), 15).spectra for each in (ours, theirs))
    assert np.allclose(mine.ctf, relions.ctf, atol=1e-3)
    assert np.allclose(mine.values, relions.values, atol=1e-3)
    assert [ours.aberrations[kind].is_stretched for kind in ours.aberrations_of] == [False, True] * 4
    assert np.allclose(ours.ctf.scales, 1 + np.arange(8) / 10)
    assert ours.table.numbers("rlnImageId").tolist() == ids.tolist()
    assert np.allclose(convert.table_matrices(ours.table, 2.0), matrices, atol=1e-5)


def test_scipion_finds_the_plugin_without_loading_heavy_libraries():
    report = subprocess.run(
        [sys.executable, "-m", "scipion", "inspect", "cryomaxcut_plugin"], capture_output=True, text=True
    )
    assert report.returncode == 0
    assert "protocols" in report.stdout
    assert "error" not in (report.stdout + report.stderr).lower()
    code = (
        "import sys, cryomaxcut_plugin.protocols, cryomaxcut_plugin.viewers, cryomaxcut_plugin.wizards;"
        "sys.exit(bool({'numba', 'cvxpy'} & set(sys.modules)))"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_experimental_particles_of_one_state_give_one(betagal, project):
    imported = import_star(project, betagal / "refined.star", pixel=3.54, voltage=200, cs=1.4)
    protocol = launch(project, new_classification(project, imported, autoClasses=True))
    summary = protocol.results().summary
    assert (summary["heterogeneous"], summary["ab_initio"]) == (False, False)
    assert [item.getSize() for item in protocol.outputClasses] == [1303 - summary["particles"]["junk"]]
    assert summary["particles"]["junk"] < 0.02 * 1303
    assert summary["classes"][0]["resolution_angstrom"] < 15


def test_a_simulation_from_atomic_models_with_every_fault(project, tmp_path):
    faults = dict(neighbours=1, ice=0.4, junk=0.2, misaligned=0.1, belt=0.2, motions="30, 10")
    protocol = project.newProtocol(
        ProtMaxCutSimulate,
        usePhantom=False,
        useModels=True,
        boxSize=24,
        samplingRate=4,
        numberOfParticles=100,
        **faults,
    )
    assert "at least one volume or model" in protocol.validate()[0]
    for count in (20, 30):
        model = write_model(tmp_path / f"{count}.pdb", np.random.default_rng(0).normal(0, 8, (count, 3)))
        imported = launch(project, project.newProtocol(protocols.ProtImportPdb, inputPdbData=1, pdbFile=str(model)))
        protocol.inputModels.append(Pointer(imported, extended="outputPdb"))
    protocol.junk.set(0.95)
    assert "at most 1 together" in protocol.validate()[0]
    protocol.junk.set(0.2)
    launch(project, protocol)
    truth = read_star(Path(protocol._getExtraPath("truth.star")))[-1]
    assert {"cmcMisaligned", "cmcMotion2", "rlnMicrographName"} <= set(truth.columns)
    assert protocol.outputParticles.getSize() == 100
    assert sorted(classes_by_id(protocol.outputClasses)) == (np.flatnonzero(truth.numbers("cmcJunk") == 0) + 1).tolist()
    assert protocol.outputVolumes.getDim() == (24, 24, 24)
    assert "Share of junk: 0.2." in protocol.summary()
