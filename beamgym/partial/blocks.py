"""What a pick adds to the weighted sum of the users' rates. A user's layers on all sub-bands form one block.

Under a link with no state, a block is worth the sum of its layers' rates, up to what its user has to send. For the
NR link, ``docs/learning.md`` derives the formula. A block's worth is a sum of rates over sub-bands, in bit/s/Hz.
"""

import math
from typing import Any

import numpy as np

from beamgym.compute.jit import kernel, lean_kernel
from beamgym.compute.simd import LANES
from beamgym.compute.simd_real import larger, log1p, read, repeated, smaller, write
from beamgym.mac.priorities import RESEND_SHARE
from beamgym.partial.rzf import any_wanted
from beamgym.partial.sinrs import Layers, Sinrs, padded
from beamgym.radio.link import Link

# The kinds of link. With the second, the tables hold rates and not SINRs.
SHANNON, GIVEN_RATES, NR = range(3)
# The rows of a sub-env's table of users. BACKOFF is the factor by which OLLA scales the predicted SINR.
WEIGHT, NEED, BACKOFF, RESEND, USER = range(5)
OWN, OTHERS = range(2)  # the parts of a gain
_COUNT, _PREDICTED, _TRUE = range(3)  # the sums that describe a block

BITS = 1 / math.log(2)
GAP = 10**0.24  # The MCS need 2.4 dB more than Shannon's SINR, with the rounding down to one of them.
LOWEST_SINR, HIGHEST_SINR = 10**-0.5, 10**2.47  # With that gap, these give the lowest and the highest MCS.
SHIFT = 3.0  # EESM is close to the harmonic mean of the SINRs plus this, less this.
# Half of the blocks fail whose true SINR is this share of the one that their MCS was chosen for.
FAILING_MARGIN = 10**-0.08
USUAL_RISK = 0.22  # the mean risk of a block, as measured in BeamSched-NR-v1
FAILURE_LOSS = 0.2  # the share of its payload that a failed block costs, in the resources of its next try
RISK_PRICE = 1.2  # how far a unit of risk later raises the OLLA offset, as the natural log of a ratio
RESEND_WORTH = 1.5  # A failed block is worth more than new bits, since its user can send nothing else.


@lean_kernel
def _term(link: int, entry: Any) -> Any:
    """What a layer adds to its block's sum."""
    if link == NR:
        return 1.0 / (entry + SHIFT)
    return log1p(entry) * BITS if link == SHANNON else entry


@lean_kernel
def _effective(count: Any, total: Any) -> Any:
    return larger(count / larger(total, 1e-30) - SHIFT, 0.0)


@lean_kernel
def _credited(count: Any, rate: Any, need: Any) -> Any:
    """What so many layers at this ``rate`` carry. A small remainder counts as the one layer that it takes."""
    return smaller(count * rate, larger(need, rate))


@lean_kernel
def _worth(link: int, is_true: bool, user: tuple, count: Any, predicted: Any, true: Any) -> Any:
    """The weighted worth of blocks with these sums. Unless ``is_true``, each is taken to have the usual risk."""
    weight, need, backoff, resend = user
    if link != NR:
        return weight * smaller(true, need)
    counted_on = _effective(count, predicted) * backoff
    chosen = smaller(larger(counted_on, LOWEST_SINR), HIGHEST_SINR)
    nats = log1p(chosen * (1 / GAP))
    payload = _credited(count, nats * BITS, need)
    if is_true:
        decodable = _effective(count, true) * (1 / FAILING_MARGIN)
        carried, margin = log1p(decodable * (1 / GAP)), smaller(decodable / chosen, 1e3)
        risk, slope = 1.0 / (1.0 + margin * margin * margin * margin), chosen / ((GAP + chosen) * nats)
        kept = smaller(carried / nats, 1.0) - FAILURE_LOSS * risk
        new = payload * (kept - RISK_PRICE * slope * (risk - USUAL_RISK))
    else:
        reach = smaller(counted_on * (1 / LOWEST_SINR), 1.0)
        carried, new = nats * reach, payload * reach * reach
    again = RESEND_WORTH * _credited(count, carried * BITS, need)
    return weight * (new + resend * (again - new))


@lean_kernel
def _users_from(users: np.ndarray, column: int) -> tuple:
    weight, need = read(users, WEIGHT, column), read(users, NEED, column)
    return weight, need, read(users, BACKOFF, column), read(users, RESEND, column)


@lean_kernel
def _user_of(users: np.ndarray, row: int) -> tuple:
    weight, need = repeated(users[WEIGHT, row]), repeated(users[NEED, row])
    return weight, need, repeated(users[BACKOFF, row]), repeated(users[RESEND, row])


@lean_kernel
def _sum_blocks(
    link: int, now: tuple, rows_per_user: int, rows: int, rest: np.ndarray, whole: np.ndarray
) -> None:
    """Write the sums of each row's block to ``whole`` (3, W), and to ``rest`` (F, 3, W) those without each sub-band.

    ``now`` has the tables (F, W) of which rows are picked, and of their predicted and true SINRs.
    """
    picked, predicted, true = now
    whole.fill(0.0)
    for band in range(len(picked)):
        sums = rest[band]
        for column in range(0, picked.shape[1], LANES):
            count = read(picked, band, column)
            write(sums, _COUNT, column, count)
            write(sums, _PREDICTED, column, count * _term(link, read(predicted, band, column)))
            write(sums, _TRUE, column, count * _term(link, read(true, band, column)))
        for part in range(len(sums)):
            for first in range(0, rows, rows_per_user):
                total = 0.0
                for row in range(first, first + rows_per_user):
                    total += sums[part, row]
                for row in range(first, first + rows_per_user):
                    sums[part, row] = total
                    whole[part, row] += total
    for band in range(len(picked)):
        for part in range(len(whole)):
            for column in range(0, picked.shape[1], LANES):
                write(rest[band], part, column, read(whole, part, column) - read(rest[band], part, column))


@lean_kernel
def _load_terms(link: int, is_true: bool, after: tuple, count: int, column: int, terms: tuple) -> None:
    """Write to ``terms`` what each of ``count`` layers adds to its block's predicted and true sums."""
    for j in range(count):
        term = _term(link, read(after[1], j, column))
        write(terms[1], j, 0, term)
        write(terms[0], j, 0, _term(link, read(after[0], j, column)) if link == NR and is_true else term)


@lean_kernel
def _band_gains(
    link: int, is_true: bool, tables: tuple, layers: np.ndarray, terms: tuple, column: int
) -> tuple:
    """What the candidates from ``column`` on add for their own users, and for the users of the ``layers``.

    ``tables`` are the users, their blocks' worth so far, and those blocks' sums on the other sub-bands.
    """
    (users, before, rest), (predicted, true) = tables, terms
    new_predicted, new_true = read(predicted, len(layers), 0), read(true, len(layers), 0)
    own = others = joined = repeated(0.0)
    for first, row in enumerate(layers):
        # ``joins`` is 1 for the candidates that are further rows of this layer's user.
        distance = read(users, USER, column) - users[USER, row]
        joins, is_first = larger(1.0 - distance * distance, 0.0), True
        count = joins + rest[_COUNT, row]
        predicted_sum = joins * new_predicted + rest[_PREDICTED, row]
        true_sum = joins * new_true + rest[_TRUE, row]
        for j in range(len(layers)):
            if users[USER, layers[j]] == users[USER, row]:
                is_first, count = is_first and j >= first, count + 1.0
                predicted_sum, true_sum = predicted_sum + read(predicted, j, 0), true_sum + read(true, j, 0)
        if is_first:
            change = (
                _worth(link, is_true, _user_of(users, row), count, predicted_sum, true_sum) - before[0, row]
            )
            own, others = own + joins * change, others + (1.0 - joins) * change
            joined = joined + joins
    count = read(rest, _COUNT, column) + 1.0
    predicted_sum, true_sum = (
        read(rest, _PREDICTED, column) + new_predicted,
        read(rest, _TRUE, column) + new_true,
    )
    worth = _worth(link, is_true, _users_from(users, column), count, predicted_sum, true_sum)
    return own + (1.0 - joined) * (worth - read(before, 0, column)), others


@kernel
def pick_gains(
    link: int,
    is_true: bool,
    users: np.ndarray,
    rows_per_user: int,
    so_far: tuple,
    now: tuple,
    after: tuple,
    out: np.ndarray,
) -> None:
    """Fill ``out`` (2, B, F, W) with what each pick adds for its own user, and for the sub-band's other users.

    ``users`` is (B, 5, W), and ``so_far`` has the layers, their counts and the candidates (B, F, N). ``now`` is as for
    ``_sum_blocks``, with an axis of sub-envs. ``after`` has the tables (B, F, Ns, W) of the predicted and true SINRs.
    """
    (all_layers, counts, wanted), width = so_far, users.shape[2]
    rest, whole, before = np.zeros((counts.shape[1], 3, width)), np.zeros((3, width)), np.zeros((1, width))
    terms = np.zeros((all_layers.shape[2], LANES)), np.zeros((all_layers.shape[2], LANES))
    for env in range(len(counts)):
        traits = users[env]
        _sum_blocks(
            link, (now[0][env], now[1][env], now[2][env]), rows_per_user, wanted.shape[2], rest, whole
        )
        for column in range(0, width, LANES):
            sums = read(whole, _COUNT, column), read(whole, _PREDICTED, column), read(whole, _TRUE, column)
            write(before, 0, column, _worth(link, is_true, _users_from(traits, column), *sums))
        for band in range(counts.shape[1]):
            layers, tables = all_layers[env, band, : counts[env, band]], (traits, before, rest[band])
            sinrs = after[0][env, band], after[1][env, band]
            for column in range(0, width, LANES):
                if any_wanted(wanted[env, band], column, LANES):
                    _load_terms(link, is_true, sinrs, len(layers) + 1, column, terms)
                    own, others = _band_gains(link, is_true, tables, layers, terms, column)
                    write(out[OWN, env], band, column, own)
                    write(out[OTHERS, env], band, column, others)


@kernel
def _shannon(sinrs: np.ndarray) -> np.ndarray:
    table = sinrs.reshape((-1, LANES))
    rates = np.empty(table.shape)
    for row in range(len(table)):
        write(rates, row, 0, _term(SHANNON, read(table, row, 0)))
    return rates.reshape(sinrs.shape)


class Blocks:
    """The blocks of one slot, under the ``link`` stage. A link of the user's own with state counts as Shannon's.

    Each row (B, N) has its user's weight, what it has ``queued`` and the ``resend_size`` of a failed block, both as
    sums of rates over sub-bands, and its ``offset_db``.
    """

    def __init__(
        self,
        link: Link,
        weights: np.ndarray,
        queued: np.ndarray,
        resend_size: np.ndarray,
        offset_db: np.ndarray,
    ) -> None:
        self._link, self._rows_per_user = link, link.config.rows_per_user
        has_own_rates = link.memoryless(link.config) and not link.is_shannon
        self._kind = NR if link.has_blocks else GIVEN_RATES if has_own_rates else SHANNON
        self.need = np.where(resend_size > 0, RESEND_SHARE * resend_size, queued)
        """The sum of rates (B, N) past which a grant brings nothing."""
        backoff = 10 ** (-offset_db / 10)
        users = np.broadcast_to(np.arange(weights.shape[1]) // self._rows_per_user, weights.shape)
        self._users = padded(np.stack([weights, self.need, backoff, resend_size > 0, users], axis=1))

    def rates(self, sinrs: np.ndarray) -> np.ndarray:
        """The rates (B, F, W) that the base station can count on for single layers with these predicted SINRs."""
        if self._kind == NR:
            sinrs = np.minimum(sinrs * self._users[:, BACKOFF, None], HIGHEST_SINR) / GAP
        return self._entries(sinrs) if self._kind == GIVEN_RATES else _shannon(np.ascontiguousarray(sinrs))

    def gains(
        self, layers: Layers, wanted: np.ndarray, predicted: Sinrs, true: Sinrs | None = None
    ) -> np.ndarray:
        """What each ``wanted`` pick adds (2, B, F, W) for its own user and for the others. Other entries mean nothing.

        Without the ``true`` SINRs, this is what the base station can expect.
        """
        known = [self._entries(each) for each in true or predicted]
        counted_on = predicted if self._kind == NR else known
        out, so_far = np.zeros((2, *layers.picked.shape)), (layers.rows, layers.counts, wanted)
        now, after = (layers.picked, counted_on[0], known[0]), (counted_on[1], known[1])
        link = self._kind, true is not None
        pick_gains(*link, self._users, self._rows_per_user, so_far, now, after, out)
        return out

    def _entries(self, sinrs: np.ndarray) -> np.ndarray:
        if self._kind != GIVEN_RATES:
            return sinrs
        rates, heard = np.zeros(sinrs.shape), sinrs > 0
        if heard.any():
            rates[heard] = self._link.rate(sinrs[heard])
        return rates
