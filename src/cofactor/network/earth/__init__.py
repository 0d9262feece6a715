"""The figure of the Earth: ellipsoids, coordinate systems and geoids.

*Geodetic* coordinates here are tables (n, 3) of longitude and latitude, in radians, and a height.
"""
