"""Setting JAX up for a command: precision, the compilation cache, devices and processes."""

import os
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from inverse.cli import status
from inverse.errors import FitError, InputError

_LOOPBACK = ("127.", "localhost:", "[::1]:")
_HEARTBEAT_SECONDS = 30
_MAX_CPU_DEVICES = 256


def configure() -> None:
    """Switch on float64, and keep compiled programs between runs."""
    import jax

    from inverse.cache import enable_cache

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        with suppress(OSError):  # without a cache it is only slower
            enable_cache()


def check_flags(arguments: Namespace) -> None:
    """Refuse flags for devices and processes that do not go together."""
    given = [arguments.coordinator, arguments.processes, arguments.process_id]
    if given.count(None) in (1, 2):
        raise InputError("--coordinator, --processes and --process-id go together: give all three.")
    processes = arguments.processes or 1
    if not 0 <= (arguments.process_id or 0) < processes:
        raise InputError(f"--process-id must be from 0 to {processes - 1}.")
    if arguments.coordinator is not None:
        host, _, port = arguments.coordinator.rpartition(":")
        if not (host and port.isdecimal() and 0 < int(port) < 2**16):
            raise InputError("--coordinator must be HOST:PORT, such as node0:29500.")
    if (arguments.devices or 0) % processes:
        raise InputError(f"--devices counts all processes' devices: use a multiple of {processes}.")
    if (arguments.devices or 0) > _MAX_CPU_DEVICES * processes:
        raise InputError(f"--devices is over the limit of {_MAX_CPU_DEVICES} for each process.")


@contextmanager
def devices(arguments: Namespace) -> Iterator[list[Any] | None]:
    """Start JAX, and give the devices to fit on, or None for the default one."""
    import jax

    configure()
    processes = arguments.processes or 1
    if arguments.devices:
        with suppress(RuntimeError):  # JAX has started already; the count is checked below
            jax.config.update("jax_num_cpu_devices", arguments.devices // processes)
    try:
        if processes > 1:
            _join(arguments)
        yield _choose(arguments.devices, processes) if arguments.devices or processes > 1 else None
        jax.distributed.shutdown()  # so that nobody waits while process 0 writes
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if isinstance(error, InputError) or not _is_runtime_failure(error, processes):
            raise
        cause = str(error).strip().splitlines()[0][:300]
        if processes == 1:
            raise FitError(f"{cause} If memory ran out, use fewer cells.") from None
        status.say(f"failed: lost another process ({cause}). Start them all again with --resume.")
        os._exit(status.FAILED)  # an orderly exit would wait for the process that is gone


def check_agreement(fingerprint: str) -> None:
    """Refuse to go on unless every process has the same input."""
    import jax
    import numpy as np
    from jax.experimental.multihost_utils import process_allgather

    if jax.process_count() > 1:
        mine = np.frombuffer(fingerprint.encode(), np.uint8)
        if (process_allgather(mine) != mine[None]).any():
            raise InputError(
                "The processes have different data, settings or checkpoints. Give them the same "
                "command, and an --out folder that they share."
            )


def _join(arguments: Namespace) -> None:
    import jax

    jax.config.update("jax_cpu_collectives_implementation", "gloo")
    # Only process 0 would load from the cache, and gloo has aborted on such mixed programs.
    jax.config.update("jax_enable_compilation_cache", False)
    jax.config.update("jax_enable_preemption_service", False)  # it would swallow SIGTERM
    local = arguments.coordinator.startswith(_LOOPBACK)
    jax.distributed.initialize(
        arguments.coordinator,
        arguments.processes,
        arguments.process_id,
        cluster_detection_method="deactivate",
        coordinator_bind_address=arguments.coordinator if local else None,
        heartbeat_timeout_seconds=_HEARTBEAT_SECONDS,
        shutdown_timeout_seconds=2 * _HEARTBEAT_SECONDS,
    )


def _choose(count: int | None, processes: int) -> list[Any]:
    import jax

    each = count // processes if count else jax.local_device_count()
    if each > jax.local_device_count():
        raise InputError(f"--devices {count} is more than the {jax.device_count()} that JAX finds.")
    return [device for index in range(processes) for device in jax.local_devices(index)[:each]]


def _is_runtime_failure(error: Exception, processes: int) -> bool:
    """JAX reports a broken collective as a ValueError or as its own error, by where it shows."""
    return not isinstance(error, ValueError) or (processes > 1 and "gloo" in str(error).lower())
