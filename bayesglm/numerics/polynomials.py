"""Evaluate several polynomials at one point, side by side in one vector register.

numba would take them one after another, as it vectorises only long loops.
"""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.polynomial import polynomial

from .._compile import Array, compiled_as

POWERS, CURVES = 10, 4
_FUSED = ("contract",)


@intrinsic
def _side_by_side(context: Any, table: Any, row: Any, x: Any) -> Any:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector, index = ir.VectorType(ir.DoubleType(), CURVES), ir.IntType(32)
        memory = context.make_array(table)(context, builder, values[0]).data
        first = builder.mul(values[1], values[1].type(POWERS))
        start = builder.gep(builder.bitcast(memory, vector.as_pointer()), [first])
        terms = [builder.load(builder.gep(start, [index(j)]), align=8) for j in range(POWERS)]
        power = vector(None)
        for j in range(CURVES):
            power = builder.insert_element(power, values[2], index(j))
        while len(terms) > 1:  # Estrin's scheme, whose steps do not wait for each other.
            highs = [builder.fmul(high, power, flags=_FUSED) for high in terms[1::2]]
            halves = zip(terms[::2], highs, strict=False)
            pairs = [builder.fadd(low, high, flags=_FUSED) for low, high in halves]
            terms, power = pairs + terms[2 * len(pairs) :], builder.fmul(power, power)
        results = [builder.extract_element(terms[0], index(j)) for j in range(CURVES)]
        return context.make_tuple(builder, signature.return_type, results)

    assert table == types.float64[:, :, ::1]
    return types.UniTuple(types.float64, CURVES)(table, types.int64, types.float64), lower


@compiled_as(_side_by_side)
def polynomials(table: Array, row: int, x: float) -> Any:
    """Give the CURVES values of one row of `table`, which is (rows, POWERS, CURVES)."""
    return polynomial.polyval(x, table[row])
