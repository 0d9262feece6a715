"""Networks in the XML of GNU Gama's `gama-local`, version 2.33.

`reading` has the format and the settings. `points` and `observations` read all elements of a kind
at once, through `attributes`.
"""
