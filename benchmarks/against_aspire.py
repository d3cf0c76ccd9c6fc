"""Common lines and LUD beside ASPIRE's, on 500 images of one class at SNR 0.1.

ASPIRE needs newer libraries than Scipion allows, so it runs in an environment of its own:
    python3 -m venv aspire-env && aspire-env/bin/pip install aspire
"""

from __future__ import annotations

import time

import mrcfile
import numpy as np
from common import Bench, parser, table, timed
from threadpoolctl import threadpool_limits

from cryomaxcut.alignment import rays
from cryomaxcut.alignment.detection import detect_lines
from cryomaxcut.alignment.lud import lud
from cryomaxcut.imaging.disc import disc, transform
from cryomaxcut.imaging.poses import angles_between, from_euler, registered
from cryomaxcut.methods.paper import RAY_RADIUS
from cryomaxcut.runtime.executor import Executor

ASPIRE = """
import time, mrcfile, numpy as np
from aspire.abinitio import CommonlineLUD
from aspire.source import ArrayImageSource
estimator = CommonlineLUD(ArrayImageSource(mrcfile.read("particles.mrcs"), pixel_size=5.0), max_shift=0, alpha=2 / 3)
start = time.perf_counter()
estimator.clmatrix
middle = time.perf_counter()
rotations = estimator.estimate_rotations()
np.savez("aspire.npz", rotations=rotations, seconds=[middle - start, time.perf_counter() - middle])
"""

if __name__ == "__main__":
    arguments = parser(__doc__)
    arguments.add_argument("aspire_python", help="the Python of ASPIRE's environment")
    chosen = arguments.parse_args()
    bench = Bench(chosen)
    cases, case = bench.module("make_case"), bench.work / "one-class"
    cases.make(cases.Case(lambda: [cases.ribosome()], (1.0,), 0.1, 500), case)
    truth, executor, pixels = (
        from_euler(np.load(case / "truth.npz")["angles"]),
        Executor(chosen.threads),
        disc(RAY_RADIUS),
    )
    with threadpool_limits(1):
        for _ in range(2):  # the first round loads the kernels
            rays._noise_covariances.cache_clear()
            start = time.perf_counter()
            lines = detect_lines(
                rays.learn_rays(transform(mrcfile.read(case / "particles.mrcs"), pixels), pixels), executor
            )
            middle = time.perf_counter()
            ours = {"rotations": lud(lines), "seconds": (middle - start, time.perf_counter() - middle)}
    timed([chosen.aspire_python, "-c", ASPIRE], cwd=case)
    theirs = np.load(case / "aspire.npz")
    print(
        table(
            ["", "Common lines, s", "LUD, s", "Median error, degrees"],
            [
                [
                    name,
                    *map(float, found["seconds"]),
                    f"{np.median(angles_between(registered(found['rotations'], truth), truth)):.1f}",
                ]
                for name, found in (("cryomaxcut", ours), ("ASPIRE", theirs))
            ],
        )
    )
    print("Times faster:", (theirs["seconds"] / ours["seconds"]).round(1))
