"""Solves that do not depend on each other, two at a time.

A solve and the NumPy work around it keep little more than one core busy. Further threads would each
need the memory of a solve.
"""

import threading
from collections.abc import Callable, Iterable
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import Any, TypeVar

import jax

from inverse.stats.problem import Problem

T = TypeVar("T")


class Threads:
    def __init__(self, problem: Problem) -> None:
        self._serial = bool(problem.forward.placement.devices)  # they must all solve in one order
        self._on_solve, self._abandoned = problem.on_solve, threading.Event()

    def map(self, function: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
        if self._serial:
            return list(map(function, items))

        def in_float64(item: Any) -> T:
            with jax.enable_x64(True):  # each thread has its own setting
                return function(item)

        self._abandoned.clear()
        with ThreadPoolExecutor(2) as pool:
            try:
                return list(pool.map(in_float64, items))
            except BaseException:
                self._abandoned.set()
                raise

    def before_solve(self) -> None:
        """After Ctrl-C, the threads end here and not minutes later."""
        if self._abandoned.is_set():
            raise CancelledError
        self._on_solve()
