from .fits import deviations, segments
from .histograms import histogram
from .networks import displacements, network
from .transformations import residuals

__all__ = ["deviations", "displacements", "histogram", "network", "residuals", "segments"]
