"""WMMSE from its definition, with receivers, error weights and the K × K inverse formed."""

import numpy as np


def _disturbances(matrix, precoder, error):
    received = np.abs(matrix @ precoder) ** 2
    return (
        1 + (received * (1 - np.eye(len(matrix)))).sum(axis=1) + error @ (np.abs(precoder) ** 2).sum(axis=1)
    )


def objective(matrix, precoder, weights, error=None):
    """The weighted rate of a precoder that has its power already. What the error lets through is noise."""
    disturbances = _disturbances(matrix, precoder, np.zeros(matrix.shape) if error is None else error)
    return weights @ np.log2(1 + np.abs(np.diag(matrix @ precoder)) ** 2 / disturbances)


def _normal_equations(matrix, precoder, weights, error):
    """A and B of the weighted mean square error, which the precoder ``(A + μ I)⁻¹ B`` minimises, and μ P."""
    own = np.diag(matrix @ precoder)
    receivers = own / (np.abs(own) ** 2 + _disturbances(matrix, precoder, error))
    error_weights = weights / (1 - receivers.conj() * own).real
    factors = error_weights * np.abs(receivers) ** 2
    left = matrix.conj().T @ np.diag(factors) @ matrix + np.diag(factors @ error)
    return left, matrix.conj().T * (error_weights * receivers), factors.sum()


def _at_power(precoder, power):
    return precoder * np.sqrt(power) / np.linalg.norm(precoder)


def iterates(matrix, power, weights, error=None):
    """The better of the two starts, and then the precoder after each iteration, without end and without safeguard."""
    error = np.zeros(matrix.shape) if error is None else error
    identity = np.eye(matrix.shape[1])

    def regularised(uplink):
        left = matrix.conj().T @ np.diag(uplink) @ matrix + np.diag(uplink @ error) + identity
        return np.linalg.solve(left, matrix.conj().T)

    rzf, by_weight = (
        regularised(np.full(len(matrix), power / len(matrix))),
        regularised(power * weights / weights.sum()),
    )
    by_weight *= np.sqrt(weights) / np.maximum(np.linalg.norm(by_weight, axis=0), 1e-300)
    starts = (_at_power(each, power) for each in (rzf, by_weight))
    precoder = max(starts, key=lambda each: objective(matrix, each, weights, error))
    while True:
        yield precoder
        left, right, noise = _normal_equations(matrix, precoder, weights, error)
        precoder = _at_power(np.linalg.solve(left + noise / power * identity, right), power)


def textbook_step(matrix, precoder, power, weights):
    """An iteration in the usual form, which finds the multiplier of the power constraint by bisection."""
    left, right, _ = _normal_equations(matrix, precoder, weights, np.zeros(matrix.shape))
    low, high = 0.0, np.linalg.norm(right) / np.sqrt(power)
    for _ in range(60):
        middle = (low + high) / 2
        precoder = np.linalg.solve(left + middle * np.eye(len(left)), right)
        low, high = (middle, high) if np.linalg.norm(precoder) ** 2 > power else (low, middle)
    return precoder
