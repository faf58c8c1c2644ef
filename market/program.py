"""The clearing's linear program, kept from cycle to cycle. A limit joins it only once a solution breaks it."""

import contextlib
import math

import highspy
import numpy as np

from .merit import KW
from .simplex import DualSimplex

FEW = 64  # Columns. With more, a solver that is made for this one shape of program is much the quicker.
_OPTIMAL = highspy.HighsModelStatus.kOptimal
# The rows are few and already scaled, so a warm start needs none of these aids.
_OPTIONS = {
    "output_flag": False,
    "presolve": "off",
    "solver": "simplex",
    "simplex_scale_strategy": 0,
    "dual_simplex_cost_perturbation_multiplier": 0.0,
}


class SolverFailure(ArithmeticError):
    """HiGHS found no optimum. Unless relief is demanded, trading nothing is always feasible."""


class Program:
    """`rows` go by place, with the balance first, and no coefficient is over 1 in size. Each column is at a place, and
    has the `sign` of its consumption there. `in_model` are the rows that have been needed so far."""

    def __init__(self, rows: np.ndarray, place_of: np.ndarray, sign: np.ndarray) -> None:
        self._rows, self._place_of, self._sign = rows, place_of, sign
        self._columns = np.arange(len(sign), dtype=np.int32)
        self._zeros = np.zeros(len(sign))
        self.in_model = [0]
        self._room: np.ndarray | None = None
        self._highs: highspy.Highs | None = None
        self._simplex = DualSimplex(self._row(0)) if len(sign) > FEW else None

    def solve(
        self, bid: np.ndarray, quantity: np.ndarray, room: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The positions, their net at each place, and the prices of the limits in the model. Raises SolverFailure."""
        if room is not self._room:
            self._set_room(room)
        value = self._sign * bid
        while True:
            position, duals = self._by_simplex(value, quantity, room) or self._by_highs(value, quantity, room)
            position = np.minimum(np.maximum(position, 0.0), quantity)
            by_place = np.bincount(self._place_of, self._sign * position)
            # A row with more room than all the trades together cannot be broken.
            within_reach = self._rising_room.searchsorted(abs(by_place).sum()) + 1
            rows = self._tightest[:within_reach]
            excess = self._tightest_rows[:within_reach] @ by_place - self._room_outside[rows]
            worst = int(excess.argmax())
            if excess[worst] <= 0:
                return position, by_place, duals[1:]
            self._add(int(rows[worst]))

    def _row(self, row: int) -> np.ndarray:
        return self._rows[row][self._place_of] * self._sign

    def _set_room(self, room: np.ndarray) -> None:
        self._room = room
        self._tightest = room.argsort(kind="stable")
        self._tightest_rows = self._rows[self._tightest]
        self._rising_room = room[self._tightest]
        self._room_outside = room + KW
        self._room_outside[self.in_model] = math.inf
        if self._highs:
            for number in range(1, self._highs.getNumRow()):
                self._highs.changeRowBounds(number, -highspy.kHighsInf, room[self.in_model[number]])

    def _add(self, row: int) -> None:
        self.in_model.append(row)
        self._room_outside[row] = math.inf
        if self._simplex:
            self._simplex.add_row(self._row(row))

    def _by_simplex(
        self, value: np.ndarray, quantity: np.ndarray, room: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Where it fails, HiGHS decides, and the next cycle starts it afresh."""
        if self._simplex is None:
            return None
        with contextlib.suppress(np.linalg.LinAlgError):
            if result := self._simplex.solve(value, quantity, room[self.in_model]):
                return result
        self._simplex = DualSimplex(self._row(0))
        for row in self.in_model[1:]:
            self._simplex.add_row(self._row(row))
        return None

    def _by_highs(self, value: np.ndarray, quantity: np.ndarray, room: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        count = len(self._columns)
        if self._highs is None:
            self._highs = highspy.Highs()
            for option, setting in _OPTIONS.items():
                self._highs.setOptionValue(option, setting)
            self._highs.addVars(count, self._zeros, self._zeros)
        highs = self._highs
        for row in self.in_model[highs.getNumRow() :]:
            highs.addRow(-highspy.kHighsInf if row else 0.0, room[row], count, self._columns, self._row(row))
        highs.changeColsCost(count, self._columns, -value)
        highs.changeColsBounds(count, self._columns, self._zeros, quantity)
        highs.run()
        if highs.getModelStatus() != _OPTIMAL:
            raise SolverFailure(f"HiGHS ended with '{highs.modelStatusToString(highs.getModelStatus())}'")
        solution = highs.getSolution()
        return np.fromiter(solution.col_value, float, count), np.negative(solution.row_dual)
