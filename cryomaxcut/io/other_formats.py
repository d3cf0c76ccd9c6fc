"""Files that are mistaken for a table of particles: what each is, and the way from it to one that we read."""

from __future__ import annotations

from pathlib import Path

from ..errors import InputError
from .star import Table

_VIA_SCIPION = "Import it into Scipion, and classify the set there, or export that with the RELION plugin."
_FROM_CISTEM = "In cisTEM, export the refinement package to RELION, and give that STAR file."
_XMIPP = f"is Xmipp metadata, which is not read. {_VIA_SCIPION}"
_IMAGES = "is an MRC file of images, not a table. Give the STAR or .cs file that lists them."
_BY_START = {
    b"SQLite format": "is a database of Scipion or cisTEM, which is not read. Use the protocol in Scipion, or export "
    "the particles to RELION.",
    b"# XMIPP": _XMIPP,
    b"#LS": "is an EMAN2 list, which is not read. Convert it with e2refinetorelion3d.py.",
    b"\x89HDF": f"is an HDF file, as EMAN2 writes, which is not read. {_VIA_SCIPION}",
    **dict.fromkeys((b"\xff\xfe", b"\xfe\xff", b"\0\0\xfe\xff"), "is UTF-16 or UTF-32 text. Save it as UTF-8."),
    b"\x1f\x8b": "is compressed with gzip. Give it a name that ends in .gz, or unpack it.",
    b"BZh": "is compressed with bzip2. Give it a name that ends in .bz2, or unpack it.",
    b"\xfd7zXZ": "is compressed with xz. Give it a name that ends in .xz, or unpack it.",
    b"PK\x03\x04": "is a zip archive or a spreadsheet. Unpack it, and give the STAR or .cs file.",
}
_BY_SUFFIX = {
    ".par": f"is a Frealign or cisTEM parameter file, which is not read. {_FROM_CISTEM} Or use pyem's par2star.py.",
    ".xmd": _XMIPP,
    ".csv": "is a CSV file, which is not read. If it is of cryoSPARC 0.6, convert it with pyem's csparc2star.py.",
    ".pkl": "is a Python pickle, as cryoDRGN writes, which is not read. Convert it with cryodrgn_utils write_star.",
    ".tbl": "is a Dynamo table, and tomography is not supported.",
    ".mrc": _IMAGES,
    ".mrcs": _IMAGES,
}
_DATA_FILE = "Give the particles of that job, such as run_data.star."
_BY_COLUMN = {  # the first that a file has names it
    "rlnExperimentalDataStarFile": "is RELION's optimiser file. Give the data file that it names: {}",
    "rlnPipeLineJobCounter": f"is RELION's record of a pipeline. {_DATA_FILE}",
    "rlnJobOptionVariable": f"holds the options of a RELION job. {_DATA_FILE}",
    "rlnReferenceImage": f"is RELION's model file, or lists class averages. {_DATA_FILE} For averages, rename the "
    "column rlnReferenceImage to rlnImageName.",
    "rlnHealpixOrder": f"is RELION's sampling file. {_DATA_FILE}",
    "rlnFinalResolution": "is RELION's post-processing file. Give run_data.star of the refinement.",
    "rlnCoordinateX": "lists coordinates, but no images (rlnImageName). Extract the particles first.",
    "rlnMicrographName": "lists micrographs, but no images (rlnImageName). Pick and extract the particles first.",
    "rlnMicrographMovieName": "lists movies, but no images (rlnImageName). Pick and extract the particles first.",
    "image": _XMIPP,
}


def refuse_by_content(path: Path, text: bytes) -> None:
    """For a file that is not cryoSPARC's. A STAR file passes, whatever its name."""
    words = next((words for start, words in _BY_START.items() if text.startswith(start)), None)
    if words is None and (b"\0" in text or b"data_" not in text):
        words = next((_BY_SUFFIX[suffix] for suffix in map(str.lower, path.suffixes) if suffix in _BY_SUFFIX), None)
    if words:
        raise InputError(f"{path}: {words}")


def what_it_is(tables: list[Table]) -> str:
    """Words for a STAR file without rlnImageName."""
    names = {name: table for table in tables for name in table.columns}
    if any(name.startswith("cisTEM") for name in names):
        return f"has cisTEM's own columns, which are not read. {_FROM_CISTEM}"
    for name, words in _BY_COLUMN.items():
        if name in names and len(names[name]):
            return words.format(names[name].texts(name)[0])
    if "rlnimagename" in map(str.lower, names):
        return "has a column that must be spelled rlnImageName."
    is_cut = not tables or not len(tables[-1]) or tables[-1].name == "optics"
    return "has no rlnImageName column, so it lists no particles." + " Is it truncated?" * is_cut
