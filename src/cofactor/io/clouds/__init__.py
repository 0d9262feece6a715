"""Point clouds in files, one module a format.

Each has `chunks(path, request)`, which reads in constant memory and raises an `InputError` if the
file is damaged or ends early. No count in a header is trusted with an allocation.
"""
