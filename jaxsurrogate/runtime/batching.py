"""Map a function over a long batch: in chunks of bounded memory, split over all devices."""

from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jax.tree_util import Partial
from jaxtyping import PyTree

from jaxsurrogate.runtime.compiling import ONE_SHOT, compile_ahead, cpu_options, prepare_call
from jaxsurrogate.runtime.signature import usable_cores
from jaxsurrogate.support.forking import refuse_if_forked
from jaxsurrogate.support.progress import progress_bar

_SPLIT, _WHOLE = PartitionSpec("batch"), PartitionSpec()
_MOST_THREADS = 8
# A batch that is run once compiles twice as fast, and runs a fifth slower, up to so many numbers.
_BRIEF = 200_000_000


class Batching(NamedTuple):
    """How a batch is run. None of it changes the result, beyond rounding.

    Attributes:
        chunk_size: Items on each device at a time; None to choose by their size.
        devices: The devices to split a chunk over; None for all, in every process.
        progress: Whether a long run may show a progress bar.
        once: Whether such a batch is seldom run again, so that compiling may outweigh running.
    """

    chunk_size: int | None = None
    devices: Sequence[jax.Device] | None = None
    progress: bool = True
    once: bool = False

    @property
    def device_count(self) -> int:
        """How many devices share a chunk."""
        return len(self.devices or jax.devices())

    def sizes(self, numbers: int) -> tuple[int, int]:
        """How many items of that size go under one vmap, and how many to a device at a time."""
        if self.chunk_size:
            return self.chunk_size, self.chunk_size
        width, groups = _layout(numbers, (self.devices or jax.devices())[0].platform)
        return width, width * groups

    @property
    def gains_nothing(self) -> bool:
        """Whether large items may as well run one by one, as on a lone CPU."""
        devices = list(self.devices or jax.devices())
        return not self.chunk_size and devices == jax.devices()[:1] and devices[0].platform == "cpu"


def _layout(numbers: int, platform: str) -> tuple[int, int]:
    """How many items go under one vmap, and how many such groups make a chunk.

    A CPU is fastest while a group stays in its cache, and an accelerator needs many items.
    """

    def fitting(room: int, each: int, most: int) -> int:
        return min(most, 1 << max(room // each, 1).bit_length() - 1)

    if platform != "cpu":
        return fitting(1 << 25, numbers, 1024), 1
    width = fitting(1 << 18, numbers, 8)
    return width, fitting(1 << 20, width * numbers, 16)


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Split:
    """The devices that share a chunk, and how many items go under one vmap on each."""

    devices: tuple[jax.Device, ...]
    width: int

    def sharding(self, spec: PartitionSpec) -> NamedSharding:
        return NamedSharding(Mesh(np.array(self.devices), ("batch",)), spec)


def _threads(devices: list[jax.Device]) -> int:
    """XLA runs a program of small arrays on one core, so a lone CPU gets a chunk for each core."""
    if len(devices) > 1 or devices[0].platform != "cpu":
        return 1
    return min(usable_cores(), _MOST_THREADS)


def _fetch(call: Callable[[], PyTree]) -> PyTree:
    return jax.tree.map(np.asarray, call())


def _stored(results: PyTree | None, chunk: PyTree, start: int, count: int) -> PyTree:
    """The results of all `count` items, with a chunk's written in from `start` on."""
    if results is None:
        results = jax.tree.map(lambda part: np.empty((count, *part.shape[1:]), part.dtype), chunk)
    for whole, part in zip(jax.tree.leaves(results), jax.tree.leaves(chunk), strict=True):
        whole[start : start + len(part)] = part[: count - start]
    return results


def _map_chunk(split: _Split, function: Partial, items: PyTree) -> PyTree:
    def on_device(function: Partial, items: PyTree) -> PyTree:
        return jax.lax.map(function, items, batch_size=split.width)

    if len(split.devices) == 1:
        return on_device(function, items)
    whole = split.sharding(_WHOLE)
    shared = jax.shard_map(
        on_device, mesh=whole.mesh, in_specs=(_WHOLE, _SPLIT), out_specs=_SPLIT, check_vma=False
    )
    return jax.lax.with_sharding_constraint(shared(function, items), whole)


def map_batch(
    function: Partial,
    items: Callable[[int, int], PyTree],
    count: int,
    numbers: int,
    batching: Batching,
    label: str = "Resampling",
    ahead: bool = False,
) -> PyTree:
    """`function` at each of `count` items, stacked along a new first axis as NumPy arrays.

    Args:
        function: A pure function of one item. Its bound arguments are copied to every device.
        items: `items(start, stop)` gives those items, stacked. `stop` may lie past `count`, and
            the results there are discarded. Each process is asked only for its own devices' share.
        count: The number of items.
        numbers: Roughly how many numbers the work on one item holds.
        batching: Chunk size, devices and progress.
        label: What the progress bar says.
        ahead: Only start to compile, in another thread, for a later call. It gives None.
    """
    refuse_if_forked()
    devices = list(batching.devices or jax.devices())
    width, each = batching.sizes(numbers)
    local = [(k, d) for k, d in enumerate(devices) if d.process_index == jax.process_index()]
    chunk, split = each * len(devices), _Split(tuple(devices), width)

    def gather(*shards: PyTree) -> PyTree:
        shape = (chunk, *shards[0].shape[1:])
        placed = jax.device_put(list(shards), [device for _, device in local])
        return jax.make_array_from_single_device_arrays(shape, split.sharding(_SPLIT), placed)

    def chunk_at(start: int) -> PyTree:
        shards = [items(start + k * each, start + (k + 1) * each) for k, _ in local]
        return shards[0] if len(devices) == 1 else jax.tree.map(gather, *shards)

    brief = (batching.once or ONE_SHOT.get()) and count * numbers < _BRIEF
    options = cpu_options(effort=1) if brief else ()
    results, filled = None, 0
    pending: deque[Future[PyTree]] = deque()
    threads = _threads(devices)
    bar = progress_bar(label, count, batching.progress)
    with jax.enable_x64(True), bar as advance, ThreadPoolExecutor(threads) as pool:
        if devices != jax.local_devices()[:1]:
            home = devices[0] if len(devices) == 1 else split.sharding(_WHOLE)
            function = jax.device_put(function, home)
        elif count > 4 * chunk:  # For fewer, placing the arguments costs more than it saves.
            function = jax.device_put(function)
        if ahead:
            return compile_ahead(_map_chunk, (split, function, chunk_at(0)), options)
        for start in range(0, count, chunk):
            call = prepare_call(_map_chunk, (split, function, chunk_at(start)), options)
            pending.append(pool.submit(_fetch, call))
            # The host prepares the next chunk while the devices work on these.
            while len(pending) > (threads + 1 if start + chunk < count else 0):
                results = _stored(results, pending.popleft().result(), filled, count)
                filled += chunk
                advance(chunk)
    return results
