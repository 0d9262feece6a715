from .fits import deviations, segments
from .histograms import histogram
from .networks import displacements, network
from .registrations import links
from .transformations import residuals

__all__ = ["deviations", "displacements", "histogram", "links", "network", "residuals", "segments"]
