"""SciPy's BLAS from compiled code, with the transposes and the accumulation that `np.dot` does not offer."""

from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic
from scipy.linalg import cython_blas

NAMES = {types.float32: "sgemm", types.float64: "dgemm", types.complex64: "cgemm", types.complex128: "zgemm"}
for _name in NAMES.values():  # by name and not by address, so that compiled code can be kept on disk
    binding.add_symbol(f"torchmpo_{_name}", get_cython_function_address("scipy.linalg.cython_blas", _name))


def integer_type(signature: str) -> Any:
    """Return the type of the sizes, from the C signature of a `gemm`. SciPy may be built on a 64-bit BLAS."""
    return types.int32 if signature.split(",")[2].split()[0] == "int" else types.int64


INTEGER = integer_type(repr(cython_blas.__pyx_capi__["dgemm"]))


def _gemm(_: Any, flip: Any, rows: Any, columns: Any, inner: Any, a: Any, b: Any, keep: Any, c: Any) -> Any:
    """Set c = a b + keep c, or a† b + keep c if `flip`. The arrays are read as contiguous matrices of these sizes."""
    name = f"torchmpo_{NAMES[c.dtype]}"

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        byte = ir.IntType(8)

        def by_reference(value: Any) -> Any:
            return builder.bitcast(cgutils.alloca_once_value(builder, value), byte.as_pointer())

        def cast(index: int, kind: Any) -> Any:
            return context.cast(builder, values[index], signature.args[index], kind)

        def data(index: int) -> Any:
            array = context.make_array(signature.args[index])(context, builder, values[index])
            return builder.bitcast(array.data, byte.as_pointer())

        flipped = cast(0, types.boolean)
        m, n, k = (cast(index, INTEGER) for index in (1, 2, 3))
        # Fortran sees every matrix transposed, so it is given cᵀ = bᵀ aᵀ.
        letters = [byte(ord("N")), builder.select(flipped, byte(ord("C")), byte(ord("N")))]
        one, stride = context.get_constant_generic(builder, c.dtype, c.dtype(1)), builder.select(flipped, m, k)
        has_work = builder.and_(*(builder.icmp_signed(">", each, each.type(0)) for each in (m, k)))
        arguments = [*map(by_reference, [*letters, n, m, k, one]), data(5), by_reference(n), data(4)]
        arguments += [by_reference(stride), by_reference(cast(6, c.dtype)), data(7), by_reference(n)]
        kind = ir.FunctionType(ir.VoidType(), [byte.as_pointer()] * len(arguments))
        with builder.if_then(has_work):  # BLAS refuses an empty matrix
            builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)

    return types.void(flip, rows, columns, inner, a, b, keep, c), generate


gemm: Any = intrinsic(_gemm)
