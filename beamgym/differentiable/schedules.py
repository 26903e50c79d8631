"""From an env's channels and a schedule to the tensors that the precoders and the SINRs take."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from beamgym.differentiable.arguments import Array, as_tensor
from beamgym.engine.config import Config
from beamgym.engine.lookup import simulators_of
from beamgym.engine.simulator import Simulator
from beamgym.engine.step import Pipeline
from beamgym.errors import InputError
from beamgym.mac.schedule import checked_scores
from beamgym.radio.coordination import CoordinatedZeroForcing
from beamgym.radio.grant import NOBODY, Grant
from beamgym.radio.paths import picked
from beamgym.radio.precoding import row_weights


class Scheduled(NamedTuple):
    """What an action schedules in the coming slot. L is ``streams``, and unused places hold zeros.

    The leading axes are those of the action, and then F if the env has sub-bands.
    """

    channel: Tensor
    """The true H (..., L, K). Where users combine their antennas, a row is a layer seen through its filter."""
    estimate: Tensor
    """The estimated H (..., L, K), on which the env builds its precoder."""
    correlation: Tensor
    """ρ² (..., L): the share of each estimate's power that the channel is expected to have still."""
    error: Tensor
    """The expected power (..., L, K) of the estimate's error."""
    weights: Tensor
    """The weights (..., L) on the rows' rates."""
    mask: Tensor
    """Which places (..., L) are in use. None is in an uplink slot."""
    antennas: Tensor
    """For each layer, the true H (..., L, A, K) of its user's antennas. A is 1 unless users combine them."""
    noise: Tensor
    """The covariance (..., L, A, A) of the noise and the other cells there. In a network it is the latest slot's."""
    leakage: Tensor
    """Under ``"coordinated-rzf"``, ``avoidance`` times the covariance (..., K, K) of the neighbours' users. Else 0."""
    users: Tensor
    """The index (..., L) of each row among the action's N, or −1."""

    @property
    def errors(self) -> tuple[Tensor, Tensor]:
        """The ``correlation`` (..., L) and the ``error`` (..., L, K), as the functions with ``errors`` take them."""
        return self.correlation, self.error


def matrices(channel: Array, users: Array, beams: Array) -> Tensor:
    """The matrices H (..., L, K) of schedules. An index of −1 gives a row or a column of zeros.

    Args:
        channel: an env's ``channel`` or ``estimate`` (..., N, M).
        users: the scheduled rows (..., L), as in ``info["users"]``.
        beams: the selected beams (..., K), as in ``info["beams"]``. They may lack the axis of sub-bands.
    """
    values = as_tensor(channel)
    rows, columns = (as_tensor(each).to(values.device) for each in (users, beams))
    shapes = [tuple(each.shape) for each in (values, rows, columns)]
    if not (rows.ndim and columns.ndim) or shapes[1][:-1] != shapes[0][:-2] or values.ndim < 2:
        raise InputError(
            f"Give channels (..., N, M), users (..., L) and beams (..., K). These have {shapes}."
        )
    if shapes[2][:-1] not in (shapes[1][:-1], shapes[1][:-2]):
        raise InputError(
            f"Give beams of shape {(*shapes[1][:-1], 'K')}, or without F. These have {shapes[2]}."
        )
    for name, indices, count in (("users", rows, values.shape[-2]), ("beams", columns, values.shape[-1])):
        is_whole = not (indices.is_floating_point() or indices.is_complex() or indices.dtype == torch.bool)
        if not is_whole or not (
            indices.is_meta or ((indices.long() >= NOBODY) & (indices.long() < count)).all()
        ):
            raise InputError(
                f"Give the {name} as whole numbers from 0 to {count - 1}, or -1 for an unused place."
            )
    columns = columns if columns.ndim == rows.ndim else columns[..., None, :]
    rows, columns = rows[..., None].long(), columns[..., None, :].long()
    chosen = values.take_along_dim(rows.clamp(min=0), -2).take_along_dim(columns.clamp(min=0), -1)
    return torch.where((rows != NOBODY) & (columns != NOBODY), chosen.conj(), 0)


def scheduled(
    env: Any, action: ArrayLike, dtype: torch.dtype = torch.float64, device: torch.device | str = "cpu"
) -> Scheduled:
    """The tensors of what ``action`` would schedule in the next step. It changes nothing, and is for training only.

    Args:
        env: a single or a vector env, under any wrappers.
        action: the scores (..., F · N + M) that the unwrapped env takes.
        dtype: ``torch.float32`` or ``torch.float64``. Complex tensors get the same precision.
        device: where to put them.
    """
    if dtype not in (torch.float32, torch.float64):
        raise InputError(f"dtype={dtype} is not valid. Use torch.float32 or torch.float64.")
    simulators = simulators_of(env)
    if not isinstance(simulators[0], Simulator):
        raise InputError("This env is one cell of a network. Give the whole network, or its vector env.")
    config, count = simulators[0].config, sum(each.batch for each in simulators)
    action = action.detach().cpu().numpy() if isinstance(action, Tensor) else action
    leading = np.shape(action)[:-1] if math.prod(np.shape(action)[:-1]) == count else (count,)
    scores = checked_scores(action, (*leading, config.action_size)).reshape(
        len(simulators), -1, config.action_size
    )
    kinds = {"f": dtype, "c": dtype.to_complex()}
    tensors = []
    for parts in zip(*map(_arrays, simulators, scores), strict=True):
        array = np.concatenate(parts).reshape(*leading, *config.band_shape, *parts[0].shape[2:])
        tensors.append(torch.as_tensor(array, dtype=kinds.get(array.dtype.kind), device=device))
    return Scheduled(*tensors)


def _arrays(simulator: Simulator, scores: np.ndarray) -> tuple[np.ndarray, ...]:
    """The fields of ``Scheduled``, each with the leading axes (B, F)."""
    simulator.require_reset()
    config, pipeline, envs = simulator.config, simulator.pipeline, np.arange(simulator.batch)
    grant = config.stages.action.decode(config, scores, envs).only(pipeline.frame.data_shares(envs) > 0)
    sounding, mask = pipeline.sounding, grant.users != NOBODY
    channel = picked(sounding.channels(envs), envs, grant.users, grant.beams)
    estimate = channel if sounding.exact else sounding.scheduled(grant, None)
    errors = sounding.scheduled_errors(grant) or (mask * 1.0, np.zeros(channel.shape))
    weights = row_weights(grant, pipeline.weighting.weights, config.rows_per_user)
    received = _antennas_and_noise(pipeline, config, grant)
    return (
        channel,
        estimate,
        *errors,
        weights,
        mask,
        *received,
        _leakage(pipeline, config, grant),
        grant.users,
    )


def _antennas_and_noise(pipeline: Pipeline, config: Config, grant: Grant) -> tuple[np.ndarray, np.ndarray]:
    used, owners = (grant.users != NOBODY)[..., None], (grant.users // config.rows_per_user)[..., None]
    noise = np.take_along_axis(pipeline.noise(grant.envs), owners[..., None], axis=2) * used[..., None]
    if config.combines:
        rows = np.where(used, owners * config.user_antennas + np.arange(config.user_antennas), NOBODY)
    else:
        rows = grant.users[..., None]
        noise = np.take_along_axis(np.einsum("eflaa->efla", noise), rows % config.user_antennas, axis=3)[
            ..., None
        ]
    channels = pipeline.sounding.antenna_channels(grant.envs)
    antennas = picked(channels, grant.envs, rows.reshape(*rows.shape[:2], -1), grant.beams)
    return antennas.reshape(*rows.shape, -1), noise


def _leakage(pipeline: Pipeline, config: Config, grant: Grant) -> np.ndarray:
    precoder, shape = pipeline.precoder, (*grant.users.shape[:2], config.beams, config.beams)
    if not (pipeline.network and isinstance(precoder, CoordinatedZeroForcing)):
        return np.zeros(shape, np.complex128)
    served = np.zeros_like(pipeline.network.served)
    served[grant.envs] = grant.served(pipeline.traffic.backlog(grant.envs), config.rows_per_user)
    return precoder.avoidance * precoder.leakage(pipeline.network, grant, served).reshape(shape)
