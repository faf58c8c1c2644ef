"""Shares a data center's realised bill among its tenants."""

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

Method = Literal["proportional", "expected-plus-surprise"]


def share_bill(bill: float, expected: ArrayLike) -> tuple[np.ndarray, Method]:
    """In proportion to the tenants' expected shares, so that each pays its expected share in the long run.

    Where those differ in sign, their sum can be near zero and the proportions would magnify any surprise. Each tenant
    then pays its expected share, and a part of the surprise weighted by that share's size. Where all have one sign,
    the two are the same.
    """
    shares = np.asarray(expected, dtype=float)
    size = abs(shares).sum()
    weights = abs(shares) / size if size > 1e-6 else np.full(len(shares), 1 / len(shares))
    one_sign = size > 1e-6 and (shares.min() >= 0 or shares.max() <= 0)
    return shares + (bill - shares.sum()) * weights, "proportional" if one_sign else "expected-plus-surprise"
