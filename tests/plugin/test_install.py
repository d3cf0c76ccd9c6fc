"""The README's command installs the plugin into a Scipion, from a clone of any name."""

import os
import re
import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

ROOT = Path(__file__).parents[2]
CHECK = """
import cryomaxcut_plugin, pwem, pathlib
assert "ProtMaxCutClassify3D" in pwem.Domain.getProtocols()
print(*sorted(pathlib.Path(cryomaxcut_plugin.__file__).parent.glob("templates/*")), sep="\\n")
"""


def test_the_documented_command(tmp_path):
    clone, home = tmp_path / "my-clone", tmp_path / "scipion"
    shutil.copytree(
        ROOT,
        clone,
        symlinks=True,
        ignore=shutil.ignore_patterns(".*", "*.egg-info", "__pycache__", "*-output", "*-work", "tests"),
    )
    # A Scipion of its own, which borrows the packages of this one.
    venv.create(home, with_pip=True)
    packages = sysconfig.get_path("purelib")
    Path(packages.replace(sys.prefix, str(home)), "borrowed.pth").write_text(packages)
    python = home / "bin" / "python"
    environment = {**os.environ, "SCIPION_PYTHON": str(python), "PATH": f"{python.parent}:{os.environ['PATH']}"}
    environment.pop("PYTHONPATH", None)

    command = re.search(r"^scipion3 (.*)$", (ROOT / "README.md").read_text("utf-8"), re.MULTILINE)[1]
    subprocess.run(f"python -m scipion {command}", shell=True, cwd=clone, env=environment, check=True)
    shutil.rmtree(clone)
    done = subprocess.run([python, "-c", CHECK], cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert len([line for line in done.stdout.splitlines() if line.startswith(str(home))]) == 3
