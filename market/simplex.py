"""A dual simplex method for the clearing of many bids against few limits.

    maximise value . x    subject to    rows . x <= room, with equality in the first row,    0 <= x <= most

Every variable has two bounds, so any basis is dual feasible once each of the others sits at the bound that its reduced
cost asks for. The last cycle's basis is therefore always a valid start, and a few pivots mend it. Each pivot takes the
long step: it passes over as many bids as it takes to mend its row. A general solver spends most of its time on work
that grows with the number of bids, and which this needs none of.
"""

import numpy as np

_FEASIBLE_KW = 1e-7
_TIED = 1e-9
_LEAST_PIVOT = 1e-7
_MOST_PIVOTS = 200
_AWAY = np.array([1.0, -1.0])  # The way that a variable can move from its lower bound, and from its upper.
_NEAREST = 48  # The long step seldom passes more bids than this, so only these are sorted at first.


class DualSimplex:
    """Each row gets a slack variable, after the columns of the bids."""

    def __init__(self, balance: np.ndarray) -> None:
        self._count = len(balance)
        self._matrix = np.append(balance, 1.0)[None]
        self._basis = np.array([self._count])
        self._inverse = np.ones((1, 1))
        self._at_most = np.zeros(self._count + 1, dtype=bool)

    def add_row(self, row: np.ndarray) -> None:
        self._matrix = np.pad(self._matrix, ((0, 1), (0, 1)))
        self._matrix[-1, : self._count] = row
        self._matrix[-1, -1] = 1.0
        self._basis = np.append(self._basis, self._matrix.shape[1] - 1)
        self._at_most = np.append(self._at_most, False)

    def solve(self, value: np.ndarray, most: np.ndarray, room: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """The optimum and the rows' duals. None if there is none, or if it was not found quickly.

        No coefficient may be over 1 in size.
        """
        matrix = self._matrix
        basis = self._basis
        at_most = self._at_most
        most_slack = abs(room) + most.sum() + 1.0  # More than any slack can be.
        most_slack[0] = 0.0
        value = np.concatenate((value, np.zeros(len(room))))
        most = np.concatenate((most, most_slack))
        self._inverse = np.linalg.inv(matrix.take(basis, axis=1))  # Afresh, so that the pivots' errors do not add up.
        for _ in range(_MOST_PIVOTS):
            duals = value[basis].dot(self._inverse)
            reduced = value - duals.dot(matrix)
            distance = abs(reduced)
            np.putmask(at_most, distance > _TIED, reduced > 0)
            x = most * at_most
            x[basis] = 0.0
            basic = self._inverse.dot(room - matrix.dot(x))
            excess = np.maximum(-basic, basic - most[basis])
            leaving = int(excess.argmax())
            if excess.item(leaving) <= _FEASIBLE_KW:
                x[basis] = basic
                return x[: self._count], duals
            is_over = basic.item(leaving) > 0
            if not self._pivot(leaving, is_over, excess.item(leaving), distance, most):
                return None
        return None

    def _pivot(self, leaving: int, is_over: bool, excess: float, distance: np.ndarray, most: np.ndarray) -> bool:
        at_most, basis = self._at_most, self._basis
        # How much each variable mends the row by moving a kW away from its bound.
        row = self._inverse[leaving] if is_over else -self._inverse[leaving]
        help_per_kw = row.dot(self._matrix) * _AWAY.take(at_most.view(np.uint8))
        help_per_kw[basis] = 0.0
        helpers = ((help_per_kw > _LEAST_PIVOT) & (most > 0)).nonzero()[0]
        cost = distance[helpers] / help_per_kw[helpers]

        for count in (_NEAREST, len(helpers)):
            nearest = cost.argpartition(count)[:count] if count < len(helpers) else np.arange(len(helpers))
            tried = helpers[nearest[cost[nearest].argsort(kind="stable")]]
            passed = int((help_per_kw[tried] * most[tried]).cumsum().searchsorted(excess - _FEASIBLE_KW / 2))
            if passed < len(tried):
                at_most[tried[:passed]] ^= True
                at_most[basis[leaving]] = is_over
                self._enter(tried.item(passed), leaving)
                return True
        return False

    def _enter(self, entering: int, leaving: int) -> None:
        """Puts a variable in the basis, at this place."""
        self._basis[leaving] = entering
        column = self._inverse.dot(self._matrix[:, entering])
        row = self._inverse[leaving] / column.item(leaving)
        self._inverse -= column[:, None] * row
        self._inverse[leaving] = row
