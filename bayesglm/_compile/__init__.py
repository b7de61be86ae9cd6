"""Kernels: functions that run either as they are written, or compiled by numba.

Compiling takes seconds and a small problem takes less, so each kernel has one body and two
routes. `kernels` marks the functions and chooses the route, `lanes` lets one loop serve both,
`callbacks` lets a kernel call code that was compiled apart, and `cache` keeps the result on disk.
"""

from .callbacks import NEVER, Bound, Box, Interface
from .kernels import (
    Array,
    compiled,
    compiled_as,
    helper,
    inline,
    kernel,
    loop,
    ordered,
    routine,
)
from .route import announce_compiling, compile_from_now, expect, is_compiling, may_compile

__all__ = [
    "NEVER",
    "Array",
    "Bound",
    "Box",
    "Interface",
    "announce_compiling",
    "compile_from_now",
    "compiled",
    "compiled_as",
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
