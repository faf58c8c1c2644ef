"""Which optimum to take when the clearing has many."""

import highspy
import numpy as np


def share_ties(
    position: np.ndarray, quantity: np.ndarray, rows: np.ndarray, slack: np.ndarray, binding_rows: list[int]
) -> np.ndarray:
    """Give these tied participants the same fraction of their quantities, as nearly as the limits allow.

    Moving only them, while the binding rows keep their values, keeps the welfare. Among those optima the least
    sum(L x^2 / quantity) is the pro rata one. It is unique, so it does not depend on where the solver started.
    """
    count = len(position)
    matrix = rows * quantity
    used = rows @ position
    binding = np.isin(np.arange(len(rows)), binding_rows)
    upper = np.where(binding, used, used + slack.clip(min=0))
    can_bind = binding | (matrix.clip(min=0).sum(axis=1) > upper)

    # The unknowns are the fractions.
    columns = np.arange(count, dtype=np.int32)
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("qp_iteration_limit", 100 + 10 * count)
    highs.addVars(count, np.zeros(count), np.ones(count))
    for row in np.flatnonzero(can_bind):
        highs.addRow(upper[row] if binding[row] else -highspy.kHighsInf, upper[row], count, columns, matrix[row])
    highs.passHessian(count, count, highspy.HessianFormat.kTriangular.value, columns, columns, abs(matrix[0]))
    highs.run()
    if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
        return position  # Still an optimum, only not an even one.
    return np.clip(highs.getSolution().col_value, 0, 1) * quantity
