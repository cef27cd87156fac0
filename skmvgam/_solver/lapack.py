"""LAPACK's routines for a positive definite matrix, in place and without the interpreter lock.

SciPy's Python wrappers keep that lock, so threads would take turns, and NumPy's ``cholesky`` makes
two more copies of its matrix. These call the same LAPACK through SciPy's interface for compiled
code, ``scipy.linalg.cython_lapack``.
"""

import ctypes
import sys
from collections.abc import Callable

from scipy.linalg import cython_lapack

from skmvgam._utils.arrays import Array

# LAPACK's integers have 32 or 64 bits. Where the low byte comes first, the longer serves for both.
_Integer = ctypes.c_int64 if sys.byteorder == "little" else ctypes.c_int

_capsule_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
    ("PyCapsule_GetName", ctypes.pythonapi)
)
_capsule_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)
# Pointers to the triangle's letter, the order, the matrix, its stride and the status. A call
# through a CFUNCTYPE releases the lock.
_Routine = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 5)


def _routine(name: str) -> Callable[..., None]:
    capsule = cython_lapack.__pyx_capi__[name]
    return _Routine(_capsule_pointer(capsule, _capsule_name(capsule)))


_DPOTRF = _routine("dpotrf")
_DPOTRI = _routine("dpotri")


def _apply(routine: Callable[..., None], triangle: Array) -> bool:
    """Run a routine on a matrix's lower triangle, and tell whether it succeeded."""
    is_square = triangle.shape == (len(triangle), len(triangle))
    if not (is_square and triangle.dtype == float and triangle.flags.carray):
        raise ValueError("LAPACK needs a square, writable matrix of floats in C order")
    if not triangle.size:
        return True

    order = ctypes.byref(_Integer(len(triangle)))
    status = _Integer(0)
    # LAPACK reads a matrix in C order as its transpose, in which the triangle is the upper one.
    routine(b"U", order, triangle.ctypes.data, order, ctypes.byref(status))
    return status.value == 0


def factorise(triangle: Array) -> bool:
    """Turn a matrix's lower triangle into its Cholesky factor, and tell whether it has one."""
    return _apply(_DPOTRF, triangle)


def invert(factor: Array) -> None:
    """Turn a matrix's lower Cholesky factor into the lower triangle of its inverse."""
    _apply(_DPOTRI, factor)
