"""Keeps what an environment does to its process from the run, and from other episodes."""

import contextlib
import ctypes
import importlib
import os
import random
import sys
from types import ModuleType
from typing import Any

import numpy as np

from uniopsd.imports import import_from_here

_C_LIBRARY = ctypes.CDLL(None)
_MOVED_ON_IMPORT: dict[str, str] = {}  # the folder that a module expects to be in


class _ToStandardError:
    def __init__(self) -> None:
        self._stream = sys.stderr

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def close(self) -> None:
        """Standard error is not the environment's to close."""


class Sandbox:
    """Inside, the working folder and the global generators of `random` and NumPy are its own.

    Standard output leads to standard error, since results are printed there.
    """

    def __init__(self, module: str = "") -> None:
        self.folder, self._depth = _MOVED_ON_IMPORT.get(module) or os.getcwd(), 0
        self._generators: Any = random.Random(0).getstate(), np.random.MT19937(0)

    def _swap(self) -> None:
        numpy: Any = np.random  # Its stubs lack these two functions.
        others = random.getstate(), numpy.get_bit_generator()
        random.setstate(self._generators[0])
        numpy.set_bit_generator(self._generators[1])
        self._generators, folder = others, self.folder
        with contextlib.suppress(OSError):  # The environment may have removed its folder.
            self.folder = os.getcwd()
        with contextlib.suppress(OSError):
            os.chdir(folder)

    def __enter__(self) -> None:
        self._depth += 1
        if self._depth == 1:
            _flush()
            self._streams, self._output = (sys.stdout, sys.stderr), os.dup(1)
            os.dup2(2, 1)
            sys.stdout = _ToStandardError()
            self._swap()

    def __exit__(self, *_: object) -> None:
        self._depth -= 1
        if not self._depth:
            self._swap()
            sys.stdout, sys.stderr = self._streams
            _flush()
            os.dup2(self._output, 1)
            os.close(self._output)


def _flush() -> None:
    with contextlib.suppress(OSError, ValueError, AttributeError):
        sys.__stdout__.flush()  # type: ignore[union-attr]
    _C_LIBRARY.fflush(None)


def seed_globals(seed: int) -> None:
    random.seed(seed)
    np.random.seed(seed)


def import_isolated(module: str) -> ModuleType:
    """Imports a module that registers environments, which may lie in the current folder."""
    import_from_here()
    if module in sys.modules:
        return sys.modules[module]
    with (sandbox := Sandbox()):
        imported = importlib.import_module(module)
    if sandbox.folder != os.getcwd():
        _MOVED_ON_IMPORT[module] = sandbox.folder
    return imported
