"""Chooses where work runs: which executor, on which devices, in blocks of what size."""

import math
import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from gee2jax import limits
from gee2jax.backend import cache
from gee2jax.backend import layout as layouts
from gee2jax.backend.executor import DeviceExecutor, Executor, HostExecutor
from gee2jax.backend.layout import DeviceTiler, HostTiler, Layout, LayoutMode
from gee2jax.backend.processes import LOCAL, ONE_PROCESS, Distributed, JaxProcessGroup, ProcessGroup
from gee2jax.errors import DataError, check_choice, check_count

EXECUTOR_VARIABLE = "GEE2JAX_EXECUTOR"

_STAGE_OVERHEAD_ROWS = 10_000
"""The host executor's fixed cost for one model of one fit, in rows that take as long."""
MIN_BATCH_COST = 1_000_000
"""From this `Workload.cost` on, a CPU compiles a batch whole."""
MIN_ACCELERATOR_COST = 4_000_000
"""From this `Workload.cost` on, an accelerator is used."""
_MAX_ACCELERATOR_BLOCK_ROWS = 2**23
_WORKING_MEMORY_FRACTION = 0.25
"""Of a device's memory, for one block's intermediate arrays. The data may take twice as much."""


@dataclass(frozen=True)
class ExecutionRequest(Distributed):
    """What the caller asks of the executor, before the data's size is known."""

    devices: Sequence[Any] = ()
    """Those of this process in the caller's `devices=`."""
    process_group: ProcessGroup = ONE_PROCESS
    fit_count: int = 1
    has_chains: bool = False
    is_traced: bool = False
    """Whether the tiles are for a pytree that the caller will solve under `jit`."""

    @staticmethod
    def from_devices(
        devices: int | Sequence[Any] | Mesh | None, has_chains: bool = False
    ) -> "ExecutionRequest":
        requested = _parse_devices(devices)
        local = [device for device in requested if device.process_index == jax.process_index()]
        processes = JaxProcessGroup() if len(local) < len(requested) else ONE_PROCESS
        if processes.size > 1:
            if has_chains:
                raise DataError(
                    "devices: the chains of Stochastic() are not available for a fit that is "
                    "spread over several processes. Use Newton(), or jax.local_devices()."
                )
            if {device.process_index for device in requested} != {*range(processes.size)}:
                raise DataError(
                    "devices: every process must contribute at least one device. Pass "
                    "jax.devices()."
                )
        return ExecutionRequest(local, processes, has_chains=has_chains)

    def for_batch(self, fit_count: int) -> "ExecutionRequest":
        """Further fits by Newton's method, on the same devices."""
        return ExecutionRequest(self.devices, self.process_group, fit_count)

    def __reduce__(self) -> tuple[Any, ...]:
        """Devices belong to one process, so a pickle leaves them out."""
        return ExecutionRequest, ((), self.process_group, self.fit_count, self.has_chains)


class Workload(NamedTuple):
    """The size of one fit."""

    row_count: int
    column_count: int
    """The columns that vary within clusters, and the intercept."""
    stage_count: float = 1
    derivative_count: int = 0
    """The entries of the clusters' breads."""

    @property
    def cost(self) -> float:
        """The time on the host executor, in rows of one model of four columns."""
        rows = self.row_count * max(self.column_count / 4, 1)
        return self.stage_count * (rows + _STAGE_OVERHEAD_ROWS)

    @property
    def resident_bytes(self) -> int:
        """The raw columns and their padded tiles."""
        return 24 * self.row_count * (self.column_count + 2)

    @property
    def working_bytes_per_row(self) -> int:
        return 8 * 24 * (self.column_count + 4)


class Location(NamedTuple):
    """Where some work ran, as text that outlives the process."""

    executor: str
    devices: tuple[str, ...]


@dataclass(frozen=True)
class Placement:
    executor: str
    """Either `host` or `device`."""
    devices: Sequence[Any]
    workload: Workload
    request: ExecutionRequest
    is_resident: bool = True
    """Whether the data stay on the devices. Otherwise every pass transfers them block by block."""

    def __reduce__(self) -> tuple[Any, ...]:
        """Devices belong to one process, so an unpickled placement is on the CPU."""
        return _place_on_cpu, (self.executor, self.workload, self.request)

    def describe(self) -> Location:
        return Location(self.executor, tuple(f"{d.platform}:{d.id}" for d in self.devices))

    @property
    def layout_mode(self) -> LayoutMode:
        if self.request.is_traced:
            return LayoutMode.ONE_BLOCK
        if self.executor == "device":
            return LayoutMode.COMPACT
        is_tuned = self.request.has_chains or self.devices[0].platform != "cpu"
        return LayoutMode.TUNED if is_tuned else LayoutMode.SHARED

    @property
    def block_rows(self) -> int:
        is_cpu = self.devices[0].platform == "cpu"
        max_rows = max(int(self._working_bytes / self.workload.working_bytes_per_row), 1)
        return min(layouts.BLOCK_ROWS if is_cpu else _MAX_ACCELERATOR_BLOCK_ROWS, max_rows)

    @property
    def _working_bytes(self) -> float:
        return _WORKING_MEMORY_FRACTION * get_memory(self.devices[0]).limit

    def create_tiler(self, layout: Layout) -> HostTiler:
        """It refuses a layout whose blocks cannot fit, before anything is allocated."""
        device, (_, tile_count, width) = self.devices[0], layout.shape
        needed = tile_count * width * self.workload.working_bytes_per_row
        if needed > (free := get_memory(device).free_bytes):
            raise DataError(
                f"devices: a block of {tile_count * width:,} rows, which must hold the largest "
                f"cluster, needs {needed / 2**30:,.1f} GB, and {device} has {free / 2**30:,.1f} GB "
                "free. Use fewer terms, or run on the CPU with devices=jax.devices('cpu')."
            )
        return DeviceTiler(layout, device) if self.executor == "device" else HostTiler(layout)

    def create_executor(self, layout: Layout, scope: Distributed = LOCAL) -> Executor:
        if self.executor == "host":
            return HostExecutor(
                layout.shares_executables, self.devices, scope.process_group, self.is_resident
            )
        row_count = math.prod(layout.shape)
        derivative_bytes = 8 * self.workload.derivative_count
        fit_bytes = row_count * self.workload.working_bytes_per_row + 4 * derivative_bytes
        max_width = int(self._working_bytes // fit_bytes)
        max_chunk_size = limits.BATCH_BYTES // max(derivative_bytes, 1)
        fit_count = self.request.fit_count
        return DeviceExecutor(self.devices, row_count, fit_count, max_width, max_chunk_size)


class Memory(NamedTuple):
    """In bytes."""

    limit: float
    free_bytes: float


def get_memory(device: Any) -> Memory:
    """A CPU reports no statistics. Its arrays are bounded by `limits.check_memory` instead."""
    if (statistics := device.memory_stats()) is None:
        return Memory(limits.MAX_BYTES, math.inf)
    limit = statistics["bytes_limit"]
    return Memory(limit, limit - statistics["bytes_in_use"])


def choose_placement(workload: Workload, request: ExecutionRequest) -> Placement:
    """The fastest placement, compilation included, that `request` and the environment allow."""
    if forced := os.environ.get(EXECUTOR_VARIABLE, "").strip():
        check_choice(EXECUTOR_VARIABLE, forced, ("host", "device"))
    if request.is_traced:
        return _place_on_cpu("host", workload, request)
    devices, cost = (
        request.devices or [cache.get_default_device()],
        request.fit_count * workload.cost,
    )
    is_explicit = request.devices or forced == "device" or jax.default_device.value is not None
    if not is_explicit and devices[0].platform != "cpu" and cost < MIN_ACCELERATOR_COST:
        devices = get_cpu_devices()
    data_bytes = (1 - _WORKING_MEMORY_FRACTION) * get_memory(devices[0]).free_bytes
    is_resident, is_batch = workload.resident_bytes < data_bytes, request.fit_count > 1
    splits_clusters = len(devices) > 1 and not is_batch and not request.has_chains
    if request.is_distributed or splits_clusters or not is_resident:
        return Placement("host", devices, workload, request, is_resident)
    is_large_batch = is_batch and (len(devices) > 1 or cost >= MIN_BATCH_COST)
    fastest = "device" if devices[0].platform != "cpu" or is_large_batch else "host"
    return Placement(forced or fastest, devices, workload, request)


def _place_on_cpu(executor: str, workload: Workload, request: ExecutionRequest) -> Placement:
    return Placement(executor, get_cpu_devices(), workload, request)


def get_cpu_devices() -> list[Any]:
    with suppress(RuntimeError):  # JAX_PLATFORMS leaves the CPU out
        return jax.local_devices(backend="cpu")[:1]
    return [cache.get_default_device()]


def _parse_devices(devices: Any) -> list[Any]:
    if devices is None:
        return []
    if isinstance(devices, int | float):
        devices = check_count("devices", devices, 1, jax.local_device_count())
        return list(jax.local_devices()[:devices])
    if isinstance(devices, Mesh):
        return list(devices.devices.flat)
    listed = list(devices) if isinstance(devices, list | tuple | np.ndarray) else [devices]
    if (
        not listed
        or not all(isinstance(d, jax.Device) for d in listed)
        or len(set(listed)) < len(listed)
    ):
        raise DataError(
            "devices: give a count, a Mesh or distinct devices, as from jax.devices(), not "
            f"{devices!r}."
        )
    return listed
