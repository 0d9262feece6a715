"""Limits on what is read, far above what users bring. Past them a file is refused at once."""

WHOLE_FILE_BYTES = 1 << 31  # of a network or a pipe, which are read whole; clouds have no limit
LINE_BYTES = 1 << 20
HEADER_BYTES = 1 << 20  # of PLY and PCD
FIELDS = 4096  # of a point or a row
