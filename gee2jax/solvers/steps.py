"""The step and the step control that Newton and the chains share."""

import functools
from typing import NamedTuple

import numpy as np

from gee2jax.backend.runtime import EitherArray, get_namespace
from gee2jax.solvers.linear import solve

_MIN_PIVOT = 1e-12
_MAX_UPSTREAM_STEP = 0.5
"""A group does not move while the step of an earlier group is longer than this."""


class ParameterGroups(NamedTuple):
    """Groups of parameters, each of which depends mainly on the groups before it.

    Parameters should be scaled so that a change of 1 is large.
    """

    sizes: tuple[int, ...]
    radii: tuple[float, ...]
    """The longest step that each group may take."""


@functools.lru_cache(64)
def _get_group_masks(groups: ParameterGroups) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each parameter: the masks of its group and of the earlier groups, and its radius."""
    group = np.repeat(np.arange(len(groups.sizes)), groups.sizes)
    same, earlier = group[:, None] == group, group[:, None] > group
    return 1.0 * same, 1.0 * earlier, np.repeat(groups.radii, groups.sizes)


def _compute_masked_max(values: EitherArray, mask: np.ndarray) -> EitherArray:
    return (abs(values)[..., None, :] * mask).max(-1)


def compute_newton_step(
    bread: EitherArray, total: EitherArray, groups: ParameterGroups
) -> EitherArray:
    """Solve bread · step = total. The step is NaN if the matrix is numerically singular."""
    eye = np.eye(total.shape[-1])
    scale = _compute_masked_max((bread * eye).sum(-1), _get_group_masks(groups)[0])[..., None]
    return solve(bread / scale, total[..., None] / scale, _MIN_PIVOT)[..., 0]


def compute_step_size(step: EitherArray, params: EitherArray) -> EitherArray:
    return (abs(step) / (1 + 1e-6 * abs(params))).max(-1)


def clip_step(
    step: EitherArray, params: EitherArray, groups: ParameterGroups, max_step: EitherArray = 1.0
) -> EitherArray:
    """Shorten each group's step to its radius, and hold a group while an earlier one is far off."""
    xp, (same, earlier, radius) = get_namespace(step), _get_group_masks(groups)
    radius = max_step * radius * xp.maximum(1.0, _compute_masked_max(params, same) / 4)
    is_held = _compute_masked_max(step, earlier) > _MAX_UPSTREAM_STEP
    return ~is_held * step / xp.maximum(1.0, _compute_masked_max(step, same) / radius)
