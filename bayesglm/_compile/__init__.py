"""Kernels: functions that can run either as plain Python and NumPy, or compiled by numba.

Compiling takes seconds, and a small problem takes less than that. So each kernel has one body and
two *routes*, interpreted and compiled. `kernels` has the decorators, and `route` decides when to
compile. `lanes` lets one loop be vectorised on both routes, `callbacks` lets a kernel call code
that was compiled separately, `references` shortens the calls between kernels, `cache` keeps
compiled code on disk, and `background` compiles on a second core.
"""

from .background import compiling_in_background
from .callbacks import NEVER, Bound, Box, Interface
from .kernels import Array, compiled, compiled_as, helper, inline, kernel, loop, ordered, routine
from .references import by_reference
from .route import announce_compiling, compile_from_now, expect, is_compiling, may_compile

__all__ = [
    "NEVER",
    "Array",
    "Bound",
    "Box",
    "Interface",
    "announce_compiling",
    "by_reference",
    "compile_from_now",
    "compiled",
    "compiled_as",
    "compiling_in_background",
    "expect",
    "helper",
    "inline",
    "is_compiling",
    "kernel",
    "loop",
    "may_compile",
    "ordered",
    "routine",
]
