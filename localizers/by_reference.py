"""A numba extension that passes a named tuple between kernels by its address.

numba passes a named tuple by value, as seven machine words for each array in it. For records of fifty arrays, compiling
those calls takes longer than compiling all the arithmetic.
"""

from typing import TYPE_CHECKING, Any, TypeVar

from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import intrinsic, lower_getattr_generic, models, register_model

R = TypeVar("R")

if TYPE_CHECKING:

    def by_reference(record: R) -> R: ...

else:

    class Reference(types.Type):
        """The numba type of a pointer to a named tuple."""

        def __init__(self, record: Any) -> None:
            self.record = record
            super().__init__(f"Reference({record})")

        @property
        def mangling_args(self) -> Any:
            return "Reference", (self.record,)

        def field(self, name: str) -> Any:
            """Return the numba type of a field. A nested named tuple is itself a reference."""
            kind = self.record[self.record.fields.index(name)]
            return Reference(kind) if isinstance(kind, types.BaseNamedTuple) else kind

    @register_model(Reference)
    class _Pointer(models.PrimitiveModel):
        """Tells numba to represent a `Reference` as a plain pointer."""

        def __init__(self, manager: Any, kind: Reference) -> None:
            super().__init__(manager, kind, manager.lookup(kind.record).get_value_type().as_pointer())

    @infer_getattr
    class _Fields(AttributeTemplate):
        """Tells numba's type inference the type of each attribute of a `Reference`."""

        key = Reference

        def generic_resolve(self, kind: Reference, name: str) -> Any:
            return kind.field(name) if name in kind.record.fields else None

    @lower_getattr_generic(Reference)
    def _get_field(_context: Any, builder: Any, kind: Reference, pointer: Any, name: str) -> Any:
        """Generate the code that reads a field through the pointer."""
        address = cgutils.gep_inbounds(builder, pointer, 0, kind.record.fields.index(name))
        return address if isinstance(kind.field(name), Reference) else builder.load(address)

    @intrinsic
    def by_reference(_context: Any, record: Any) -> Any:
        """Return a reference whose fields read as the record's. It is valid until the calling kernel returns."""

        def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
            return cgutils.alloca_once_value(builder, arguments[0])

        return Reference(record)(record), generate
