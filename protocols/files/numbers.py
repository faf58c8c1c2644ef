"""Numbers as people and spreadsheets write them: with a decimal point or comma, and with thousands grouped or not."""

from collections.abc import Callable

import numpy as np
import pandas as pd

MISSING = ["", "nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "---", "mm", "m", "missing", "nat"]
_UNCLEAR = r"[-+]?[1-9]\d{0,2}[,.]\d{3}"


def to_numbers(texts: pd.Series, separator: str, refuse: Callable[[np.ndarray, str], None]) -> np.ndarray:
    """NaN for what is no number. A mark that the column's other cells do not explain is refused."""

    def like(pattern: str) -> np.ndarray:
        return texts.str.fullmatch(pattern).to_numpy(bool)

    texts = texts.str.replace("\u2212", "-")
    spaced = like("[-+]?\\d{1,3}([ '\u00a0\u202f\u2019]\\d{3})+([.,]\\d*)?")
    texts = texts.mask(spaced, texts.str.replace("[ '\u00a0\u202f\u2019]", "", regex=True))
    unclear, shows = like(_UNCLEAR), {}
    for mark, other in (".,", ",."):
        grouped = rf"[-+]?[1-9]\d{{0,2}}(\{other}\d{{3}})+(\{mark}\d+)?"
        shows[mark] = like(rf"[-+]?\d*\{mark}\d+([eE][-+]?\d+)?|{grouped}") & ~unclear, like(grouped)
    (point, _), (comma, _) = shows.values()
    if comma.any():
        refuse(point, "has a point where other rows have a decimal comma. Use one mark")
    mark = "," if comma.any() else "."
    usual = texts.str.contains("," if separator == ";" else ".", regex=False).to_numpy(bool)
    if not (comma.any() or point.any()):
        refuse(unclear & ~usual, "could have a decimal mark or a thousands mark. Save without grouping")
        mark = "," if separator == ";" else "."
    elif not (shows[mark][1] & ~unclear).any():
        # Nothing else is grouped, so the other mark is more likely a slip than a thousand.
        refuse(unclear & shows[mark][1], "could have a decimal mark or a thousands mark. Save without grouping")
    texts = texts.mask(shows[mark][1], texts.str.replace("," if mark == "." else ".", "")).str.replace(mark, ".")
    return np.array(pd.to_numeric(texts.astype(object), errors="coerce"), dtype=float)
