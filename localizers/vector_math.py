"""Float32 arithmetic in forms that LLVM vectorises without any fast-math flag that changes rounding."""

from typing import TYPE_CHECKING, Any

import numpy as np
from llvmlite import ir
from numba import float32, float64, int64
from numba.core import cgutils
from numba.extending import intrinsic

from aisleway.arrays import F32
from localizers.kernel import f32, kernel

_LANES = 16

if TYPE_CHECKING:

    def multiply_add(a: np.float32, b: np.float32, c: np.float32) -> np.float32: ...
    def _dot_in_lanes(a: F32, b: F32, blocks: int) -> float: ...

else:

    @intrinsic
    def multiply_add(_context: Any, a: Any, b: Any, c: Any) -> Any:
        """Return a × b + c, in one instruction where the processor has it."""

        def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
            signature = ir.FunctionType(ir.FloatType(), [ir.FloatType()] * 3)
            return builder.call(
                cgutils.get_or_insert_function(builder.module, signature, "llvm.fmuladd.f32"), arguments
            )

        return float32(float32, float32, float32), generate

    @intrinsic
    def _dot_in_lanes(_context: Any, a: Any, b: Any, blocks: Any) -> Any:
        """Return Σ a × b over whole blocks of contiguous float32. One running sum per lane fixes the order of
        adding."""

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            vector = ir.VectorType(ir.FloatType(), _LANES)
            starts = [
                builder.bitcast(context.make_array(kind)(context, builder, array).data, vector.as_pointer())
                for kind, array in zip(signature.args[:2], arguments, strict=False)
            ]
            sums = cgutils.alloca_once_value(builder, ir.Constant(vector, [0.0] * _LANES))
            with cgutils.for_range(builder, arguments[2]) as loop:
                left, right = (builder.load(builder.gep(start, [loop.index]), align=4) for start in starts)
                builder.store(builder.fadd(builder.load(sums), builder.fmul(left, right)), sums)
            lanes = [builder.extract_element(builder.load(sums), ir.IntType(32)(lane)) for lane in range(_LANES)]
            while len(lanes) > 1:
                lanes = [builder.fadd(left, right) for left, right in zip(lanes[::2], lanes[1::2], strict=True)]
            return builder.fpext(lanes[0], ir.DoubleType())

        return (float64(a, b, int64), generate) if a == b == float32[::1] else None


@kernel
def dot(values: F32, weight: F32) -> float:
    """Return Σ values × weight, over the length of `weight`."""
    blocks = len(weight) // _LANES
    total = _dot_in_lanes(values, weight, blocks)
    for i in range(blocks * _LANES, len(weight)):
        total += float(values[i] * weight[i])
    return total


@kernel
def fast_log(value: np.float32) -> np.float32:
    """Return ln(value) within 2e-4 for a positive value, from the float's exponent and a polynomial of its mantissa."""
    bits = f32(value).view(np.int32)
    mantissa = np.int32((bits & 0x007FFFFF) | 0x3F800000).view(np.float32) - f32(1)
    series = multiply_add(mantissa, f32(-0.058753), f32(0.225685))
    series = multiply_add(mantissa, multiply_add(mantissa, series, f32(-0.471284)), f32(0.997449))
    return multiply_add(mantissa, series, f32(np.int32((bits >> 23) - 127)) * f32(0.6931472))


@kernel
def fast_exp(value: np.float32) -> np.float32:
    """Return exp(value) within 0.02%, for a value of at most 0.

    Below -40 the result stays at exp(-40), so that its square is not a subnormal float.
    """
    power = multiply_add(max(value, f32(-40)), f32(1.442695), f32(127))
    whole = np.int32(power)
    part = power - f32(whole)
    series = multiply_add(part, multiply_add(part, f32(0.079024), f32(0.225067)), f32(0.695834))
    return f32(np.int32(whole << 23).view(np.float32) * multiply_add(part, series, f32(1)))
