"""The compiled code's uses of Numba's private parts. The tests in `tests/compiled/` fail if a release drops one.

Numba's runtime counts references to every array and slice, and allocates a record for each argument. That would make
small draws slower than NumPy's. Without the runtime no array can be allocated, so small ones live on the stack.
"""

from typing import Any

from numba.core import cgutils, types
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime import rtsys
from numba.extending import intrinsic

NO_RUNTIME = {"_nrt": False}
_SCRATCH_SIZE = 256


def load_cached(dispatcher: Any, signature: str) -> Any:
    """A function's cached compilation, or None. Numba's own way first sets up its compiler, which takes 0.5 s."""
    try:
        with global_compiler_lock:
            rtsys.initialize(dispatcher.targetctx)
            return dispatcher._cache._load_overload(signature, dispatcher.targetctx)
    except Exception:  # the caller then takes the public way, which deals with the cause
        return None


def _on_the_stack(typing_context: Any) -> Any:
    kind = types.Array(types.float64, 1, "C")

    def generate(context: Any, builder: Any, *_: Any) -> Any:
        data = cgutils.alloca_once(builder, context.get_data_type(types.float64), size=_SCRATCH_SIZE)
        size, step = (context.get_constant(types.intp, value) for value in (_SCRATCH_SIZE, 8))
        array = context.make_array(kind)(context, builder)
        context.populate_array(array, data=data, shape=[size], strides=[step], itemsize=step, meminfo=None)
        return array._getvalue()

    return kind(), generate


# In compiled code, `scratch()` is an array of 256 floats, not set to anything, which lasts until the caller returns.
scratch: Any = intrinsic(_on_the_stack)
