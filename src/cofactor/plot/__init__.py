"""The pictures of the reports, as Matplotlib functions. They need `cofactor[plot]`.

Each draws on the axes `ax`, or on those of a new pyplot figure, and returns the axes.
"""

import lazy_loader as _lazy_loader

# The public names are in __init__.pyi. A report on a network so loads no code for shapes.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
