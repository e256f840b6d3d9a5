"""Caches that threads may share. Two threads may both compute a value, but neither waits."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import numpy as np

from .arrays import Array

_Value = TypeVar("_Value")

if TYPE_CHECKING:

    def lazy(compute: Callable[[Any], _Value]) -> _Value: ...

else:

    class lazy:
        """An attribute that is computed when first read, with NumPy's warnings off.

        Python 3.11's `cached_property` shares one lock among all instances, on which laws that
        are nested in different orders could deadlock.
        """

        def __init__(self, compute):
            self._compute, self.__doc__ = compute, compute.__doc__

        def __get__(self, instance, owner=None):
            if instance is None:
                return self
            with np.errstate(all="ignore"):
                return vars(instance).setdefault(self._compute.__name__, self._compute(instance))


class Cache(Generic[_Value]):
    """A least-recently-used cache. It is pickled empty."""

    def __init__(self, size: int) -> None:
        self._size, self._lock = size, threading.Lock()
        self._values: OrderedDict[Hashable, _Value] = OrderedDict()

    def __reduce__(self) -> tuple[Any, ...]:
        return Cache, (self._size,)

    def get(self, key: Hashable, compute: Callable[[], _Value]) -> _Value:
        """The value for a key, computed if it is not held."""
        with self._lock:
            if key in self._values:
                self._values.move_to_end(key)
                return self._values[key]
        value = compute()
        with self._lock:
            self._values[key] = value
            if len(self._values) > self._size:
                self._values.popitem(last=False)
        return value


class Remembered:
    """A function of points x + dx that computes each value once, for up to `size` points."""

    def __init__(self, function: Callable[[Array, Array], Array], size: int) -> None:
        self._function, self._size = function, size
        self._known: tuple[Array, Array] = np.array([complex(np.inf, np.inf)]), np.array([np.nan])

    def __call__(self, x: Array, dx: Array) -> Array:
        (keys, values), wanted = self._known, x + 1j * dx
        index = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
        result, new = values[index], keys[index] != wanted
        if new.any():
            result[new] = self._function(x[new], dx[new])
            if len(keys) < self._size:
                keys, first = np.unique(np.append(keys, wanted[new]), return_index=True)
                self._known = keys, np.append(values, result[new])[first]
        return result
