"""Noticing `pm.set_data`. A target has the data compiled in, so it must then be built again."""

import hashlib
import pickle
from collections.abc import Sequence
from typing import Any

import numpy as np
from pytensor.compile import SharedVariable
from pytensor.graph import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType


class DataWatch:
    def __init__(self, outputs: Sequence[Variable]) -> None:
        self._data = [
            v
            for v in ancestors(outputs)
            if isinstance(v, SharedVariable) and not isinstance(v.type, RandomType)
        ]
        self._seen = self._current()
        self._digests = list(map(_digest, self._seen))

    def _current(self) -> list[Any]:
        return [variable.container.storage[0] for variable in self._data]

    def has_changed(self, thorough: bool) -> bool:
        """Only a `thorough` look reads the arrays, and so sees a change made in place."""
        current = self._current()
        if not thorough and all(a is b for a, b in zip(current, self._seen, strict=True)):
            return False
        if list(map(_digest, current)) != self._digests:
            return True
        self._seen = current
        return False


def _digest(value: Any) -> tuple[Any, bytes]:
    is_plain = isinstance(value, np.ndarray) and not value.dtype.hasobject
    content = (
        np.ascontiguousarray(value).reshape(-1).view(np.uint8).data
        if is_plain
        else pickle.dumps(value)
    )
    return np.shape(value), hashlib.sha256(content).digest()
