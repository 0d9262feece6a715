"""What a caller says of the Earth beside a network's files, which goes before what they say."""

import dataclasses
import os
from pathlib import Path
from typing import Any, NamedTuple

from cofactor.errors import InputError
from cofactor.network.data.builder import Builder
from cofactor.network.earth.earth import Earth


class EarthOptions(NamedTuple):
    """The arguments of these names of `read_network`. `geoid` is a grid."""

    crs: Any = None
    geoid: str | os.PathLike[str] | None = None
    refraction: float | None = None
    curvature: bool = False

    @property
    def changes(self) -> dict[str, Any]:
        """The arguments of `Earth` that are given."""
        given = {"crs": self.crs, "geoid": self.geoid, "refraction": self.refraction}
        return {name: value for name, value in given.items() if value is not None}

    def earth(self, **stated: Any) -> Earth:
        """That with these arguments, where the options give no others."""
        return Earth(**stated | self.changes)

    def apply(self, builder: Builder) -> None:
        """Put a network on the curved Earth, if anything asks for that."""
        if not (self.changes or self.curvature):
            return
        frame = builder.frame
        if frame.earth is not None:
            earth = frame.earth._replaced(**self.changes)
        elif not frame.geocentric:
            earth = self.earth()
        else:
            earth = self.earth(crs="geocentric")
            fixed = builder.survey().points.fixed
            if not earth._is_geocentric or (fixed.any(axis=1) != fixed.all(axis=1)).any():
                message = (
                    "geocentric tables need a geocentric CRS, and points that are wholly fixed"
                )
                raise InputError(builder.sources.prefixed(message))
            frame = dataclasses.replace(frame, axes="en")
        builder.frame = dataclasses.replace(frame, earth=earth)


def is_point_list(geoid: str | os.PathLike[str]) -> bool:
    """Whether a geoid's file has values at named points, and is no grid."""
    return Path(geoid).suffix.lower() == ".geo"
