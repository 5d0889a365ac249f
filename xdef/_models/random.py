"""Random numbers that depend on a key, and on no generator's state.

The key of a draw is the seed, the initial time, the member's number and a *stream*: a few whole
numbers, such as the step, that tell one draw of a member from another. A member therefore gets the
same noise in any batch, in any process and in a resumed store.

There are two generators. `HostRandom` is numpy's, which the models of xdef 1.0 and 1.1, the paper's
sampler and users' own perturbers rely on. `DeviceRandom` computes its numbers where the state is.
"""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

# The rounds of Wellons' "triple32" integer hash: a shift and a multiplier each, as signed int32.
_HASH_ROUNDS = ((17, 0xED5AD4BB - 2**32), (11, 0xAC4C1B51 - 2**32), (15, 0x31848BAB))
_LAST_SHIFT = 14
_COMPILED_FROM = 2**24  # values of a member, whose hashing on a CPU repays a second of compiling


def keyed_normal(keys: Sequence[Sequence[int]], shape: Sequence[int]) -> Tensor:
    """Unit normal values over ``(key, *shape)``, on the CPU. Each row depends on its key alone."""
    values = np.empty((len(keys), *shape), "float32")
    for row, key in zip(values, keys, strict=True):
        np.random.default_rng(_words(key)).standard_normal(dtype="float32", out=row.reshape(-1))
    return torch.from_numpy(values)


def _words(key: Sequence[int]) -> np.ndarray:
    """Fixed-width words, since SeedSequence would take (1, 0) and (1,) for the same key."""
    return np.array(key, "uint64").view("uint32")


class HostRandom:
    """Draws with numpy on the CPU, and copies the result to ``device``.

    ``key`` is the seed and the initial time.
    """

    def __init__(self, key: Sequence[int], members: Sequence[int], device: torch.device) -> None:
        self.key, self.members, self.device = key, members, device

    def normal(self, stream: Sequence[int], shape: Sequence[int]) -> Tensor:
        """Unit normal values over ``(member, *shape)``."""
        keys = [(*self.key, member, *stream) for member in self.members]
        return keyed_normal(keys, shape).to(self.device)


class DeviceRandom(HostRandom):
    """Draws on ``device``, by hashing each value's position with its key.

    torch's own generators give different numbers on a CPU and on a GPU. Integer arithmetic is the
    same on both, so a store that is resumed on other hardware gets the same noise, to rounding.
    """

    def normal(self, stream: Sequence[int], shape: Sequence[int]) -> Tensor:
        # 23 bits, centred so that neither end reaches 1, where the inverse is infinite.
        uniform = (self._hashed(stream, 0, math.prod(shape)) >> 9).add(0.5).mul_(2**-22)
        return uniform.erfinv_().mul_(2**0.5).view(len(self.members), *shape)

    def autoregress(self, stream: Sequence[int], noise: Tensor, correlation: Tensor) -> None:
        """Advance ``noise`` in place by one step of an autoregression with unit variance.

        ``noise`` is over ``(member, row, point)``, with an even number of points, and each row has
        its own ``correlation``. The new part is uniform. That takes a fraction of the time of
        normal noise, and is as good where many values are summed, as in a Fourier series.
        """
        _, rows, points = noise.shape
        weights = (1 - correlation**2).sqrt() * (3**0.5 / 2**15)
        if self.device.type == "cpu" and rows * points >= _COMPILED_FROM:
            factors = correlation.numpy().ravel(), weights.numpy().ravel()
            for member, *keys in zip(noise.numpy(), *self._keys(stream), strict=True):
                _compiled_autoregression()(member, *factors, *(int(key) % 2**32 for key in keys))
            return
        for row in range(rows):
            hashed = self._hashed(stream, row * points // 2, points // 2)
            noise[:, row].mul_(correlation[row]).addcmul_(hashed.view(torch.int16), weights[row])

    @functools.cached_property
    def _member_keys(self) -> Tensor:
        """Two words for each member. They are all that is copied to the device, once a batch."""
        words = [_two_words((*self.key, member)) for member in self.members]
        return torch.from_numpy(np.stack(words, 1)[..., None]).to(self.device)

    def _keys(self, stream: Sequence[int]) -> list[Tensor]:
        stream_words = _two_words(tuple(stream)).tolist()
        return [each ^ word for each, word in zip(self._member_keys, stream_words, strict=True)]

    def _hashed(self, stream: Sequence[int], first: int, count: int) -> Tensor:
        """``count`` random int32 for each member, from position ``first`` of a stream."""
        keys = self._keys(stream)
        bits = torch.arange(first, first + count, dtype=torch.int32, device=self.device) + keys[0]
        for number, (shift, multiplier) in enumerate(_HASH_ROUNDS):
            _xor_shifted(bits, shift).mul_(multiplier)
            if number == 0:  # or two streams would be shifted copies of one sequence
                bits.bitwise_xor_(keys[1])
        return _xor_shifted(bits, _LAST_SHIFT)


@functools.cache
def _compiled_autoregression() -> Callable[..., None]:
    """`DeviceRandom.autoregress` for one member, in two passes where torch takes twenty."""
    import numba

    word = np.uint32
    shifts, multipliers = zip(*((word(s), word(m % 2**32)) for s, m in _HASH_ROUNDS), strict=True)

    @numba.njit(nogil=True)
    def autoregress(
        noise: np.ndarray, correlation: np.ndarray, weights: np.ndarray, offset: int, mask: int
    ) -> None:
        rows, points = noise.shape
        hashed = np.empty(points // 2, word)
        uniform = hashed.view(np.int16)
        for row in range(rows):
            first = word(offset + row * (points // 2))
            for index in range(points // 2):
                bits = word(first + word(index))
                bits = word(word(word(bits ^ (bits >> shifts[0])) * multipliers[0]) ^ word(mask))
                bits = word(word(bits ^ (bits >> shifts[1])) * multipliers[1])
                bits = word(word(bits ^ (bits >> shifts[2])) * multipliers[2])
                hashed[index] = bits ^ (bits >> word(_LAST_SHIFT))
            values, kept, weight = noise[row], correlation[row], weights[row]
            for index in range(points):
                values[index] = values[index] * kept + np.float32(uniform[index]) * weight

    return autoregress


@functools.lru_cache(maxsize=64)
def _two_words(key: tuple[int, ...]) -> np.ndarray:
    return np.random.SeedSequence(_words((len(key), *key))).generate_state(2).view("int32")


def _xor_shifted(bits: Tensor, shift: int) -> Tensor:
    """``bits ^= bits >> shift`` as for unsigned integers, which torch cannot shift."""
    return bits.bitwise_xor_((bits >> shift).bitwise_and_(2 ** (32 - shift) - 1))
