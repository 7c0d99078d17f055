"""The processes that share an analysis, each holding its own clusters."""

import pickle
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from gee2jax.errors import DataError, Gee2Error

T = TypeVar("T")


class ProcessGroup:
    """A group of one. With more, every process must make the same calls in the same order."""

    size = 1

    def gather(self, item: T) -> list[T]:
        return [item]

    @contextmanager
    def synchronize_errors(self) -> Iterator[None]:
        """Within this block, an error in any process is raised in all of them."""
        yield


ONE_PROCESS = ProcessGroup()


class Distributed:
    """A base for objects whose clusters may be spread over processes: reductions over them all.

    Code outside the back end calls these methods, and never the process group. They are collective
    operations, so every process must call them in the same order.
    """

    process_group: ProcessGroup = ONE_PROCESS

    @property
    def is_distributed(self) -> bool:
        return self.process_group.size > 1

    def all_gather(self, item: T) -> list[T]:
        """Every process's `item`, in the order of the processes."""
        return self.process_group.gather(item)

    def global_sum(self, value: Any) -> Any:
        first, *others = self.all_gather(value)
        return sum(others, first)

    def global_min(self, value: Any) -> Any:
        return np.min(self.all_gather(value), axis=0)

    def global_max(self, value: Any) -> Any:
        return np.max(self.all_gather(value), axis=0)

    def global_all(self, condition: object) -> bool:
        return all(self.all_gather(bool(condition)))

    def global_union(self, values: list[T]) -> list[T]:
        """The distinct values, in the order of their first appearance."""
        return list(dict.fromkeys(value for part in self.all_gather(values) for value in part))

    def global_concatenate(self, array: np.ndarray) -> np.ndarray:
        """Every process's `array`, joined along the first axis."""
        return np.concatenate(self.all_gather(array)) if self.is_distributed else array

    def synchronize_errors(self) -> AbstractContextManager[None]:
        """Within this block, an error in any process is raised in all of them."""
        return self.process_group.synchronize_errors()

    def require_single_process(self, feature: str) -> None:
        """Raise a `DataError` that names `feature`, unless one process holds every cluster."""
        if self.is_distributed:
            raise DataError(
                f"{feature} is not available for a fit that is spread over several processes. Fit "
                "the whole table in one process."
            )


LOCAL = Distributed()


class _ProcessFailure(NamedTuple):
    process: int
    error: Gee2Error


class JaxProcessGroup(ProcessGroup):
    """The processes of `jax.distributed`."""

    def __init__(self) -> None:
        self.size, self._has_received_failure = jax.process_count(), False

    def _exchange(self, item: Any) -> list[Any]:
        from jax.experimental.multihost_utils import process_allgather

        payload = np.frombuffer(pickle.dumps(item), np.uint8)
        longest = int(process_allgather(np.int32(len(payload))).max())
        padded = np.pad(payload, (0, max(1024, 1 << longest.bit_length()) - len(payload)))
        return [pickle.loads(row.tobytes()) for row in np.asarray(process_allgather(padded))]

    def gather(self, item: T) -> list[T]:
        items = self._exchange(item)
        for failure in items:
            if isinstance(failure, _ProcessFailure):
                self._has_received_failure = True
                raise type(failure.error)(f"In process {failure.process}: {failure.error}")
        return items

    @contextmanager
    def synchronize_errors(self) -> Iterator[None]:
        self._has_received_failure = False
        try:
            yield
        except Exception as error:
            if (
                not self._has_received_failure
            ):  # the others are waiting in `gather`, or failing as we are
                library_error = error if isinstance(error, Gee2Error) else Gee2Error(repr(error))
                self._exchange(_ProcessFailure(jax.process_index(), library_error))
            raise
        self.gather(None)
