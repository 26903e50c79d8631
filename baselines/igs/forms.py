"""The operations that IGS needs on the covariances, in two *forms*: from their factors, or from their entries.

S is the ``size`` chosen beams, ``users`` are the chosen users j, ``shares`` are their c_j, and ``inverse`` is T
(see ``interference``). ``first`` is the first beam b of a group of eight. Both forms hold a factor as one row for
each path, so their matrices are the conjugates of those written here.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba.extending import overload

from baselines.igs import explicit, factored

Form = factored.Factored | explicit.Explicit

LOW_RANK = 10  # Up to this rank, which covers the standard suite, the factors are always used.


def is_high_rank(factors: np.ndarray, beams: int, cached: bool) -> bool:
    """Whether IGS is quicker on the covariances' entries than on these factors (N, M, rank), for K ``beams``.

    Rows of M entries that are not ``cached`` serve one decision only, so they are faster only at a higher rank.
    """
    _, antennas, rank = factors.shape
    return rank > max(LOW_RANK, beams / 3, 0 if cached else antennas / 4)


def _by_form(name: str) -> Callable[..., Any]:
    """The kernel of this name for the type of its first argument. Only the forms that are used get compiled."""
    kernels = {factored.Factored: getattr(factored, name), explicit.Explicit: getattr(explicit, name)}

    def operation(form: Form, *arguments: Any) -> Any:
        return kernels[type(form)](form, *arguments)

    def choose(*types: Any) -> Any:
        return kernels[types[0].instance_class].py_func

    overload(operation, jit_options={"error_model": "numpy"}, strict=False)(choose)
    return operation


extend = _by_form("extend")
"""``extend(form, users, beams)``: follow the schedule, which has gained its last beam and at most one user."""
sum_blocks = _by_form("sum_blocks")
"""``sum_blocks(form, users, shares, size, out)``: write ``Σ_j c_j R_j[S, S]``."""
moments = _by_form("moments")
"""``moments(form, users, inverse, size, power, out)``: write ``tr(p R_j T)`` and ``tr (p R_j T)²`` to row j."""
trace = _by_form("trace")
"""``trace(form, user, inverse, size)``: any user's ``tr(R_n T)``."""
sum_borders = _by_form("sum_borders")
"""``sum_borders(form, users, shares, size, first, out)``: write ``v = Σ_j c_j R_j[S, b]``, after ``sum_blocks``."""
residuals = _by_form("residuals")
"""``residuals(form, user, projection, size, first, out)``: write ``‖G_n[b] − vᴴ T G_n[S]‖²``, from T v."""
