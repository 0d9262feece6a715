"""Limits on what is read, far above what users bring.

Past them a file is refused at once, so that a damaged or hostile one cannot use up memory or time.
"""

WHOLE_FILE_BYTES = 1 << 31  # of a network or a pipe, which are read whole; clouds have no limit
LINE_BYTES = 1 << 20
HEADER_BYTES = 1 << 20  # of PLY and PCD
FIELDS = 4096  # of a point or a row
INTEGER_DIGITS = 18  # of a count or a label, which then always fits in 64 bits
