"""Arrays whose references are not counted.

Numba counts a reference, by an atomic instruction, for each array in each argument of each call. In
the search for a circle among a hundred points, that would be a third of the time.
"""

from typing import Any

from numba import types
from numba.extending import intrinsic


@intrinsic
def borrowed(_: Any, value: Any) -> Any:
    """The same array, or tuple with arrays, but it does not keep their memory alive.

    So borrow only from an argument, which the caller holds, and do not return what is borrowed.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _without_owners(context, builder, signature.return_type, arguments[0])

    return value(value), generate


def _without_owners(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """Emit the value with a null in place of each array's owner."""
    if isinstance(kind, types.Array):
        array = context.make_array(kind)(context, builder, value)
        array.meminfo = array.meminfo.type(None)
        return array._getvalue()
    if isinstance(kind, types.BaseTuple):
        for k, member in enumerate(kind):
            own = _without_owners(context, builder, member, builder.extract_value(value, k))
            value = builder.insert_value(value, own, k)
        return value
    context.nrt.incref(builder, kind, value)
    return value
