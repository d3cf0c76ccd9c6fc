"""The limits on input files. Each lies well above what users bring; docs/formats.md lists them."""

MEGABYTE = 1 << 20

MAX_TABLE_BYTES = 16 << 30  # the most particles, with rows of 800 bytes
# Tables shrink by a factor of 4 to 30 when they are packed. Small ones need no limit, whatever their factor.
MAX_EXPANSION, HARMLESS_BYTES = 100, 64 * MEGABYTE
MAX_LINE_BYTES = 1 << 16
MAX_CELL_BYTES = 1 << 13  # twice the longest path of Linux
MAX_COLUMNS = 1000  # RELION has fewer labels in all
MAX_HEADER_LINES = 100_000  # of a STAR file; RELION's model files have six for each of some thousand groups
MAX_HEADER_BYTES = MEGABYTE  # of a .cs file, where 100 classes take a tenth of that, and of a whole .csg file
