"""Name devices so that another process can find them."""

from typing import Any

import jax


class Devices(tuple[Any, ...]):
    """JAX devices that can be pickled. Where they do not exist, they are unpickled as None."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _find, (self[0].platform, [device.id for device in self])


def _find(platform: str, numbers: list[int]) -> Devices | None:
    try:
        present = {device.id: device for device in jax.devices(platform)}
        return Devices(present[number] for number in numbers)
    except (RuntimeError, KeyError):
        return None
