"""Least-squares adjustment for surveying and laser scanning: fast, and with full statistics."""

import lazy_loader as _lazy_loader

# The public names are in __init__.pyi. Each is imported when it is first used.
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
