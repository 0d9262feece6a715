"""Several shapes in one adjustment, with the poses of the scans that see them.

features.py     the shapes that a caller names, with their points and their starts
sightings.py    the points of one scan on one shape, as a summed group of observations
relations.py    parallel, coaxial and the like, as conditions on the shapes' fields
imposed.py      those as independent exact rows
scans.py        what the caller knows of the poses, and that as observations
alignment.py    better starts for rough poses
adjusting.py    all those as one model of the engine
fitting.py      `fit_jointly`, and `result.py` what it returns
links.py        the same groups in a registration, and `assessment.py` what it says of them
"""
