"""The random numbers of real allocations.

They come from SHAKE-256, a fixed standard, so a ledger replays under any version of any library, and past
allocations say nothing about future numbers. The format is frozen: see docs/allocation.md.
"""

import hashlib
import secrets

import numpy as np

from carcli.arrays import Floats
from carcli.errors import InputError

_BLOCK = 256  # numbers from each hash


def uniforms(seed: int, stream: str, start: int, count: int) -> Floats:
    """The numbers at positions start, start + 1, ... of a named stream, each in [0, 1)."""
    blocks = range(start // _BLOCK, (start + count + _BLOCK - 1) // _BLOCK)
    raw = b"".join(
        hashlib.shake_256(f"carcli/1/{seed}/{stream}/{block}".encode()).digest(8 * _BLOCK) for block in blocks
    )
    return (np.frombuffer(raw, ">u8")[start % _BLOCK :][:count] >> np.uint64(11)) / 2.0**53


def stage_stream(stage: int) -> str:
    """The name of a stage's stream. It is hashed, so changing it would change every allocation."""
    return f"stage {stage}"


def seed_or_random(seed: int | None) -> int:
    """The given seed, once it is checked, or else 128 random bits from the operating system."""
    if seed is None:
        return secrets.randbits(128)
    if not isinstance(seed, int | np.integer) or not 0 <= seed < 2**256:
        raise InputError(f"The seed must be a whole number from 0 to 2^256 - 1, not {seed!r}.")
    return int(seed)
