"""Subsamples without replacement, which need no sort, at a cost that ignores what is left out.

For a prime p of at least n, a random map t ↦ (a t + b) mod p sends any two counters t to a uniform
pair of distinct indices (Carter and Wegman 1979). The first υ counters are drawn, and an index past
the n-th is empty. So each member is drawn with probability υ/p, and each pair with probability
υ(υ − 1)/(p(p − 1)), which is all that unbiased sums over members and over pairs require.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from gee2jax.backend.blocks import Module
from gee2jax.backend.layout import Layout
from gee2jax.backend.runtime import EitherArray, round_up_size


def find_next_primes(counts: np.ndarray) -> np.ndarray:
    """The least prime that is at least each count."""
    distinct, inverse = np.unique(counts, return_inverse=True)
    primes = np.maximum(distinct, 2)
    divisors = np.arange(2, math.isqrt(2 * int(primes.max())) + 1)
    while (
        composite := ((primes[:, None] % divisors == 0) & (primes[:, None] > divisors)).any(1)
    ).any():
        primes = primes + composite
    return primes[inverse]


class SamplingFrame(Module):
    """The indices of each cluster and of its rows in the flattened blocks."""

    positions: Int[EitherArray, " clusters"]
    first_rows: Int[EitherArray, " clusters"]
    sizes: Int[EitherArray, " clusters"]
    primes: Int[EitherArray, " clusters"]
    row_slots: Int[EitherArray, " rows"] | None
    """If cells leave gaps in a cluster, `first_rows` counts rows, and this gives their slots."""
    max_size: int = eqx.field(static=True)
    """No cluster has more rows."""
    rows_per_outcome: int = eqx.field(static=True)
    """About how many rows must be drawn to get one whose outcome is observed."""

    @staticmethod
    def from_layout(layout: Layout, sizes: np.ndarray, observed_fraction: float) -> "SamplingFrame":
        partition, (_, tiles, width) = layout.partition, layout.shape
        positions, rows = partition.positions, None
        block = positions // partition.capacity
        starts = partition.bounds[block]
        if layout.cell_of_tile is None:
            before = np.cumsum(needed := -(-sizes // width)) - needed
            first = (np.int64(tiles) * block + before - before[starts]) * width
        else:
            first, rows = (
                np.cumsum(sizes) - sizes,
                np.resize(np.flatnonzero(layout.member), layout.member.size),
            )
        rows_per_outcome = 2 ** round(-math.log2(observed_fraction))
        return SamplingFrame(
            positions,
            first,
            sizes,
            find_next_primes(sizes),
            rows,
            round_up_size(sizes.max(), 1),
            rows_per_outcome,
        )

    def get_max_draws(self, subsample: float) -> int:
        """The maximum number of rows drawn from one cluster."""
        count = max(2, math.ceil(subsample * self.max_size)) if subsample < 1 else int(subsample)
        return min(count, self.max_size)


class RandomDraw(NamedTuple):
    ranks: Int[EitherArray, "clusters draw_count"]
    drawn: Bool[EitherArray, "clusters draw_count"]
    member_factor: Float[EitherArray, " clusters"]
    pair_factor: Float[EitherArray, " clusters"]
    """The inverse sampling probability of a member, and that of a pair over its square."""


def draw_subsample(
    key: Array, size: Array, prime: Array, target_size: Array, draw_count: int
) -> RandomDraw:
    """About `target_size` of each `size`. A cluster that is no larger is taken whole."""
    is_whole, counter = size <= target_size, jnp.arange(draw_count)
    uniform = jax.random.uniform(key, (2, len(size)))
    a, b = 1 + (uniform[0] * (prime - 1)).astype(int), (uniform[1] * prime).astype(int)
    ranks = jnp.where(
        is_whole[:, None], counter, jax.lax.rem(a[:, None] * counter + b[:, None], prime[:, None])
    )
    drawn = (ranks < size[:, None]) & (counter < target_size[:, None])
    member = jnp.where(is_whole, 1.0, prime / target_size)
    pair = jnp.where(is_whole, 1.0, (prime - 1) / (target_size - 1) / member)
    return RandomDraw(jnp.where(drawn, ranks, 0), drawn, member, pair)
