"""Small simulated jobs, which `cofactor precompile` runs so that their kernels get compiled.

A kernel is compiled for each set of argument types, and only running the real calls gives those.
So a new kernel needs a call that reaches it: in one of these functions, or in a new line of `JOBS`.
`make cold-start` names the kernels that the manual needs and no job reaches.
"""

from typing import NamedTuple

from cofactor.shapes.catalogue import SHAPES


class Job(NamedTuple):
    """What one process of `precompile` runs.

    Attributes
    ----------
    function : its name within this package, as "module:function"
    group : the name that stands for this job and its like
    arguments : those of the function
    """

    function: str
    group: str
    arguments: tuple[str, ...] = ()


JOBS = {
    "networks": Job("networks:in_a_plane", "surveys"),
    "earth": Job("networks:on_the_earth", "surveys"),
    "blocks": Job("networks:in_blocks", "surveys"),
    "transforms": Job("models:transforms", "surveys"),
    "linear": Job("models:linear", "models"),
    "nonlinear": Job("models:nonlinear", "models"),
    "tls": Job("models:errors_in_variables", "models"),
    "small": Job("models:small_problems", "models"),
    "registration": Job("scans:registration", "scans"),
    **{name: Job("shapes:single", "fits", (name,)) for name in SHAPES},
    "joint": Job("joint:joint_fits", "scans"),
    **{f"{name}-batch": Job("shapes:batch", "batches", (name,)) for name in SHAPES},
    **{f"{name}-options": Job("shapes:batch_options", "options", (name,)) for name in SHAPES},
}
