"""Lanes as LLVM vectors, so that arithmetic on them is vector code on any processor."""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

WIDTH = 16


class _LanesType(types.Type):
    def __init__(self, element: Any, stored_as: Any) -> None:
        self.element = element
        self.vector = ir.VectorType(stored_as, WIDTH)
        super().__init__(name=f"Lanes({element})")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _LanesType) -> None:
        super().__init__(manager, kind, kind.vector)


_INT32 = ir.IntType(32)
_REAL = _LanesType(types.float32, ir.FloatType())
_WHOLE = _LanesType(types.int32, _INT32)
_MASK = _LanesType(types.boolean, ir.IntType(1))


def _common(*kinds: Any) -> _LanesType | None:
    found = {kind for kind in kinds if isinstance(kind, _LanesType)}
    return found.pop() if len(found) == 1 else None


def _spread(context: Any, builder: Any, value: Any, given: Any, kind: _LanesType) -> Any:
    if isinstance(given, _LanesType):
        return value
    scalar = context.cast(builder, value, given, kind.element)
    first = builder.insert_element(kind.vector(ir.Undefined), scalar, _INT32(0))
    return builder.shuffle_vector(first, first, _WHOLE.vector(None))


def _define(symbol: Any, emit: Callable[..., Any], compares: bool = False) -> None:
    """Give an operator its meaning for two lanes, or for lanes and a number."""

    @type_callable(symbol)
    def result_type(context: Any) -> Any:
        return lambda left, right: (
            _MASK if compares and _common(left, right) else _common(left, right)
        )

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = _common(*signature.args)
        assert kind is not None
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, kind, *(_spread(context, builder, *pair, kind) for pair in pairs))

    for operands in ((_LanesType,) * 2, (_LanesType, types.Number), (types.Number, _LanesType)):
        lower_builtin(symbol, *operands)(lower)


def _arithmetic(real: str, whole: str) -> Callable[..., Any]:
    return lambda builder, kind, *pair: getattr(builder, real if kind is _REAL else whole)(*pair)


def _comparison(sign: str) -> Callable[..., Any]:
    return lambda builder, kind, *pair: (
        builder.fcmp_ordered if kind is _REAL else builder.icmp_signed
    )(sign, *pair)


for _name, _real, _whole in (
    ("add", "fadd", "add"),
    ("sub", "fsub", "sub"),
    ("mul", "fmul", "mul"),
    ("truediv", "fdiv", ""),
    ("and", "", "and_"),
):
    for _form in (f"__{_name}__", f"__i{_name}__"):
        _define(getattr(operator, _form), _arithmetic(_real, _whole))
for _name, _sign in (("lt", "<"), ("le", "<="), ("gt", ">"), ("ge", ">=")):
    _define(getattr(operator, _name), _comparison(_sign), compares=True)


def _call(builder: Any, name: str, result: Any, *values: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


def _unary(takes: _LanesType, gives: Any, emit: Callable[[Any, Any], Any]) -> Any:
    def operation(typing: Any, value: Any) -> Any:
        if value == takes:
            return gives(takes), lambda context, builder, _, values: emit(builder, values[0])
        return None

    return intrinsic(operation)


def _mathematical(name: str) -> Any:
    full_name = f"llvm.{name}.v{WIDTH}f32"
    return _unary(_REAL, _REAL, lambda builder, x: _call(builder, full_name, x.type, x))


sqrt = _mathematical("sqrt")
floor = _mathematical("floor")
absolute = _mathematical("fabs")
to_whole = _unary(_REAL, _WHOLE, lambda builder, x: builder.fptosi(x, _WHOLE.vector))
bits_as_real = _unary(_WHOLE, _REAL, lambda builder, x: builder.bitcast(x, _REAL.vector))
any_lane = _unary(
    _MASK,
    types.boolean,
    lambda builder, x: _call(builder, f"llvm.vector.reduce.or.v{WIDTH}i1", ir.IntType(1), x),
)


@intrinsic
def repeat(typing: Any, number: Any) -> Any:
    """The same real number in every lane."""
    return _REAL(number), lambda context, builder, _, values: _spread(
        context, builder, values[0], number, _REAL
    )


@intrinsic
def where(typing: Any, mask: Any, chosen: Any, otherwise: Any) -> Any:
    """Choose lane by lane. One of the two choices may be a plain number."""
    kind = _common(chosen, otherwise)

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        assert kind is not None
        pairs = zip(values[1:], (chosen, otherwise), strict=True)
        return builder.select(values[0], *(_spread(context, builder, *p, kind) for p in pairs))

    return (kind(mask, chosen, otherwise), emit) if kind and mask == _MASK else None


def _is_real_array(kind: Any) -> bool:
    return isinstance(kind, types.Array) and kind.dtype == types.float32 and kind.layout == "C"


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    table = context.make_array(signature.args[0])(context, builder, values[0])
    pointer = cgutils.get_item_pointer(context, builder, signature.args[0], table, values[1:3])
    return builder.bitcast(pointer, _REAL.vector.as_pointer())


@intrinsic
def load(typing: Any, table: Any, row: Any, first: Any) -> Any:
    """`table[row, first : first + WIDTH]` of a float32 table."""
    if not _is_real_array(table):
        return None
    return _REAL(table, types.intp, types.intp), lambda context, builder, *call: builder.load(
        _address(context, builder, *call), align=4, typ=_REAL.vector
    )


@intrinsic
def store(typing: Any, table: Any, row: Any, first: Any, value: Any) -> Any:
    """The reverse of `load`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[3], _address(context, builder, signature, values), align=4)

    return (
        (types.void(table, types.intp, types.intp, _REAL), emit) if _is_real_array(table) else None
    )


def _gather_singly(builder: Any, data: Any, indices: Any) -> Any:
    """Without AVX-512, reading each index from memory is quicker than what LLVM would do."""
    slot, found = cgutils.alloca_once_value(builder, indices), _REAL.vector(ir.Undefined)
    for lane in map(_INT32, range(WIDTH)):
        place = builder.gep(builder.bitcast(slot, _INT32.as_pointer()), [lane])
        index = builder.load_atomic(place, "monotonic", 4)  # A plain load is optimised away.
        value = builder.load(builder.gep(data, [builder.zext(index, ir.IntType(64))]))
        found = builder.insert_element(found, value, lane)
    return found


@intrinsic
def gather(typing: Any, array: Any, index: Any) -> Any:
    """`array.flat[index]` of a float32 array. The indices are not checked."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(array)(context, builder, values[0]).data
        if "+avx512f" not in context.codegen().magic_tuple()[2]:
            return _gather_singly(builder, data, values[1])
        addresses = builder.gep(data, [values[1]], source_etype=ir.FloatType())
        addresses.type = ir.VectorType(data.type, WIDTH)
        options = _INT32(4), _MASK.vector([1] * WIDTH), _REAL.vector(None)
        name = f"llvm.masked.gather.v{WIDTH}f32.v{WIDTH}p0"
        return _call(builder, name, _REAL.vector, addresses, *options)

    return (_REAL(array, _WHOLE), emit) if _is_real_array(array) else None
