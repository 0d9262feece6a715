"""The pictures of the reports, as Matplotlib functions. They need `cofactor[plot]`.

Each draws on the axes `ax`, or on those of a new pyplot figure, and returns the axes.
"""

from cofactor.plot.fits import deviations, segments
from cofactor.plot.histograms import histogram
from cofactor.plot.networks import displacements, network
from cofactor.plot.transformations import residuals

__all__ = ["deviations", "displacements", "histogram", "network", "residuals", "segments"]
