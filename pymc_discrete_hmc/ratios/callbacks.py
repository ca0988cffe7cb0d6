"""Functions that compiled code reaches through an address in the buffer.

Addresses hold for one process, so these are recipes, and each process links them for itself.
"""

import ctypes
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numba.extending import get_cython_function_address
from scipy.special import cython_special

from pymc_discrete_hmc.native.buffer import Ints


class View(NamedTuple):
    """An array in the buffer. `half` is the word that holds its offset, if it has two halves."""

    address: int
    half: int | None
    shape: tuple[int, ...]
    is_float: bool

    def array(self, buffer: Ints, offset: int = 0) -> np.ndarray:
        words = buffer[self.address + offset :][: math.prod(self.shape)].reshape(self.shape)
        return words.view(np.float64) if self.is_float else words

    def current(self, buffer: Ints) -> Callable[[], np.ndarray]:
        """A quick way to the half that is in use."""
        half = self.half
        arrays = {0: self.array(buffer)}

        def get() -> np.ndarray:
            offset = 0 if half is None else buffer.item(half)
            if offset not in arrays:
                arrays[offset] = self.array(buffer, offset)
            return arrays[offset]

        return get


@dataclass
class Callback:
    """A Python function from arrays in the buffer to arrays in the buffer."""

    function: Callable[..., Any]
    inputs: list[View]
    outputs: list[View]
    last_error: str | None = None

    def bind(self, buffer: Ints) -> Callable[[], bool]:
        inputs = [view.current(buffer) for view in self.inputs]
        outputs = [view.current(buffer) for view in self.outputs]

        def call() -> bool:
            try:
                results = self.function(*[get() for get in inputs])
            except Exception as error:
                self.last_error = f"{type(error).__name__}: {error}".splitlines()[0]
                for view, get in zip(self.outputs, outputs, strict=True):
                    get()[...] = math.nan if view.is_float else 0
                return False
            for get, result in zip(outputs, results, strict=True):
                get()[...] = result
            return True

        return call


class SpecialFunction(NamedTuple):
    """One of SciPy's special functions, by its name in `cython_special`."""

    name: str

    @staticmethod
    def find(name: str, arguments: int) -> "SpecialFunction | None":
        """The variant that takes and returns doubles, if there is one."""
        prototype = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
        signature_of = prototype(("PyCapsule_GetName", ctypes.pythonapi))
        wanted = f"double ({'double, ' * arguments}int __pyx_skip_dispatch)".encode()
        for variant in (name, *(f"__pyx_fuse_{k}{name}" for k in ("0", "1", "2", "0_0", "0_1"))):
            capsule = cython_special.__pyx_capi__.get(variant)
            if capsule is not None and signature_of(capsule) == wanted:
                return SpecialFunction(variant)
        return None

    @property
    def address(self) -> int:
        return get_cython_function_address(cython_special.__name__, self.name)
