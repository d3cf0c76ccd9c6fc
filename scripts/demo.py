"""Simulate particles, classify them in a real headless Scipion project, and show how it went."""

from __future__ import annotations

import os
import shlex
import sys
import time
from pathlib import Path

from scipion_home import environment, launch, new_project


def main(folder: Path) -> None:
    variables = environment(folder / "scipion")
    os.environ.update(variables)
    from cryomaxcut.report.figures import VIEWS
    from cryomaxcut.report.html import png
    from cryomaxcut_plugin.protocols import ProtMaxCutClassify3D, ProtMaxCutCompare, ProtMaxCutSimulate

    name = time.strftime("demo-%Y%m%d-%H%M%S")
    project = new_project(name)
    print("Simulating 3,000 particles of three states ...", flush=True)
    simulated = launch(
        project,
        project.newProtocol(
            ProtMaxCutSimulate, numberOfParticles=3000, numberOfStates=3, shares="50 30 20", snr=0.1, angleError=2
        ),
    )
    print("Classifying them (the first run also compiles the kernels) ...", flush=True)
    classified = project.newProtocol(ProtMaxCutClassify3D, numberOfThreads=min(4, os.cpu_count() or 1))
    classified.inputParticles.set(simulated)
    classified.inputParticles.setExtended("outputParticles")
    results = launch(project, classified).results()
    compared = project.newProtocol(ProtMaxCutCompare)
    for pointer, protocol in ((compared.inputClasses, classified), (compared.referenceClasses, simulated)):
        pointer.set(protocol)
        pointer.setExtended("outputClasses")
    comparison = launch(project, compared).comparison()

    (folder / "class_maps.png").write_bytes(png(VIEWS["slices"], results))
    (folder / "open_project.sh").write_text(
        "".join(f"export {key}={shlex.quote(value)}\n" for key, value in variables.items())
        + f"exec {shlex.quote(sys.executable)} -m scipion project {name}\n"
    )
    print(
        "",
        *results.lines(),
        "",
        "Confusion matrix against the truth:",
        comparison["table"],
        f"Precision: {comparison['precision']:.3f}",
        "",
        f"Picture of the class maps: {folder / 'class_maps.png'}",
        f"Report:                    {(results.folder / 'report.html').resolve()}",
        f"Open the project with:     sh {shlex.quote(str(folder / 'open_project.sh'))}",
        sep="\n",
    )


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "demo-output").resolve())
