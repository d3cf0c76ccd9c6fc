"""From a result folder to the outputs of the protocol that made it."""

from __future__ import annotations

import io
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from pwem.constants import ALIGN_PROJ
from pwem.objects import FlexInfo, SetOfClasses2D, SetOfParticles, SetOfParticlesFlex

from cryomaxcut.io.conditions import CONDITION
from cryomaxcut.io.optics import DUPLICATE, Columns
from cryomaxcut.io.star import Table, read_star, write_star
from cryomaxcut.report.results import Results

from . import map_outputs, outputs, sets


@dataclass(frozen=True)
class OutputMaker:
    """Makes the sets of one finished run."""

    protocol: Any
    results: Results
    sources: dict[str, Any]  # the input sets, by the names of their conditions
    images: SetOfParticles  # those of the first, whose properties the outputs get

    def all_outputs(self, leave_out_junk: bool) -> dict[str, Any]:
        """Return them by their names."""
        results, everything = self.results, self._table("particles.star")
        junk = everything.numbers("cmcJunk") == 1
        repeats = (Columns(everything, None).optional(DUPLICATE, 0) == 1) & ~junk
        kept = everything.take(~(junk & leave_out_junk | repeats))
        members = {number: self._select(table) for number, table in outputs.by_class(kept).items()}
        members = {number: chosen for number, chosen in members.items() if chosen}
        created = self._classes(members) if members else {}
        if results.motions and members:
            flex = SetOfParticlesFlex.create(self.protocol._getPath())
            created["outputParticlesFlex"] = self._filled(flex, self._select(kept, flex=True), self._has_new_poses)
            flex.setFlexInfo(FlexInfo(outputs.PROGRAM))  # in the place of the input's, if that had one
        if results.subunits and results.subunits["star"] and members:
            chosen = sets.renumbered(self._select(self._table(results.subunits["star"]), new_poses=True))
            created["outputSubunits"] = self._particles("_subunits", chosen, True)
        for part in results.parts:
            created[f"outputPart_{part['number']:03d}"] = map_outputs.part_maps(self.protocol, results, part)
        for motion in results.motions:
            created[f"outputMotion_{motion['number']:03d}"] = map_outputs.motion_series(self.protocol, results, motion)
        files = {"Unsure": "unsure.star", "SetAside": "set_aside.star"}
        others = {name: self._table(file) for name, file in files.items() if file in results.summary["files"]}
        others.update(Junk=everything.take(junk), Duplicates=everything.take(repeats))
        for name, table in others.items():
            classified = name != "SetAside"
            new_poses = classified and self._has_new_poses
            if chosen := self._select(table, classified, new_poses):
                created[f"output{name}"] = self._particles(f"_{name.lower()}", chosen, new_poses)
        return created

    def _classes(self, members: dict[int, list[sets.Selection]]) -> dict[str, Any]:
        protocol, results = self.protocol, self.results
        particles = {
            f"outputParticles_{number:03d}": self._particles(f"_{number:03d}", chosen, self._has_new_poses)
            for number, chosen in members.items()
        }
        entries = [entry for entry in results.classes if entry["number"] in members]
        volumes = {entry["number"]: map_outputs.class_volume(results, entry) for entry in entries}
        pointer = self._first.getImagesPointer() if self._are_averages else protocol.inputParticles
        classes, maps = protocol._createSetOfClasses3D(pointer), protocol._createSetOfVolumes()
        sets.fill_classes(classes, next(iter(particles.values())), members, volumes)
        maps.setSamplingRate(results.map_pixel_angstrom)
        for volume in volumes.values():
            maps.append(volume)
        finished = map_outputs.finished_maps(protocol, results, list(volumes))
        return {"outputClasses": classes, "outputVolumes": maps, **particles, **finished}

    @property
    def _first(self) -> Any:
        return next(iter(self.sources.values()))

    @property
    def _are_averages(self) -> bool:
        return isinstance(self._first, SetOfClasses2D)

    @property
    def _has_new_poses(self) -> bool:
        return self.results.summary["poses_changed"] and not self._are_averages

    @property
    def _pixel_size(self) -> float:
        """The input's, unless its stacks and images showed another."""
        summary = self.results.summary
        is_mended = "pixel size" in summary["mended"]
        return summary["pixel_size_angstrom"] if is_mended else self.images.getSamplingRate()

    @cached_property
    def _new_optics(self) -> str | None:
        """The text of the optics groups, if the run has corrected them, or has joined those of several sets."""
        changed = {"pixel size", "phase flipping", "premultiplication"}.intersection(self.results.summary["mended"])
        if self._are_averages or not (changed or len(self.sources) > 1):
            return None
        write_star(text := io.BytesIO(), self._blocks("particles.star")[:1])
        return text.getvalue().decode()

    @cached_property
    def _first_ids(self) -> list[int]:
        """What is added to the ids of each input set: nothing, unless two sets share some."""
        ids = [sets.read_columns(source)["id"] for source in self.sources.values()]
        if len(set().union(*ids)) == sum(map(len, ids)):
            return [0] * len(ids)
        return np.cumsum([0, *map(max, ids[:-1])]).tolist()

    def _table(self, name: str) -> Table:
        return next(table for table in self._blocks(name) if "rlnImageName" in table)

    def _blocks(self, name: str) -> list[Table]:
        blocks = read_star(self.results.folder / name)
        if any(change["scale"] != 1 for change in self.results.summary["frames"]):
            outputs.use_one_pixel_size(blocks[0], blocks[1], self._pixel_size)
        return blocks

    def _select(
        self, table: Table, classified: bool = True, new_poses: bool | None = None, flex: bool = False
    ) -> list[sets.Selection]:
        """Return the particles of a `table`. Those of several inputs get the number of theirs as _cmcCondition."""
        arguments = classified, self._has_new_poses if new_poses is None else new_poses, self._pixel_size, flex

        def of(source: Any, rows: Table) -> list[sets.Selection]:
            mended, has_new_optics = self.results.summary["mended"], bool(self._new_optics)
            corrected = {} if self._are_averages else outputs.corrections(rows, mended, has_new_optics)
            return [
                replace(one, changes={**one.changes, **corrected})
                for one in outputs.selections(source, rows, *arguments)
            ]

        if len(self.sources) == 1:
            return of(self._first, table) if len(table) else []
        chosen, names = [], np.array(table.texts(CONDITION))
        for number, (name, source) in enumerate(self.sources.items()):
            if name in names:
                (one,) = of(source, table.take(names == name))
                changes = {**one.changes, f"_{CONDITION}": [number + 1] * len(one.ids)}
                chosen.append(replace(one, changes=changes, new_ids=[own + self._first_ids[number] for own in one.ids]))
        return chosen

    def _particles(self, suffix: str, chosen: list[sets.Selection], new_poses: bool) -> SetOfParticles:
        return self._filled(self.protocol._createSetOfParticles(suffix), chosen, new_poses)

    def _filled(self, particles: SetOfParticles, chosen: list[sets.Selection], new_poses: bool) -> SetOfParticles:
        particles.copyInfo(self.images)
        particles.setDim(self.images.getDim())  # which is not copied between sets of two types
        particles.setHasCTF(self.images.hasCTF())
        particles.setObjLabel("")
        if self._are_averages:
            particles.setAlignment(self._first.getFirstItem().getAlignment())
        else:
            particles.setSamplingRate(self._pixel_size)
            particles.setIsPhaseFlipped(self.results.summary["phase_flipped"])
        if self._new_optics:
            particles.getAcquisition().opticsGroupInfo.set(self._new_optics)
        if new_poses:
            particles.setAlignment(ALIGN_PROJ)
        sets.fill_particles(particles, chosen)
        return particles
