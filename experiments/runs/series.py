"""The field's states at a fixed step, as a Parquet file that is written while the run goes on."""

from datetime import tzinfo
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

Columns = dict[str, np.ndarray]

_ROWS_A_GROUP = 60_000


def by_time(columns: Columns, zone: tzinfo) -> pd.DataFrame:
    """The field's columns, with their `time` as the index."""
    # A float of Unix seconds is good to about 0.2 microseconds, so rounding gives each row its exact time.
    nanoseconds = np.rint(columns["time"] * 1e5).astype(np.int64) * 10_000
    index = pd.DatetimeIndex(nanoseconds.astype("datetime64[ns]"), name="time", tz="UTC").tz_convert(zone)
    return pd.DataFrame({name: values for name, values in columns.items() if name != "time"}, index=index)


class SeriesWriter:
    def __init__(self, path: Path, zone: tzinfo) -> None:
        self._path, self._zone = path, zone
        self._waiting: list[Columns] = []
        self._waiting_rows = 0
        self._writer: pq.ParquetWriter | None = None

    def add(self, columns: Columns) -> None:
        self._waiting.append(columns)
        self._waiting_rows += len(columns["time"])
        # Each waiting part costs memory of its own, however few rows it has.
        if self._waiting_rows >= _ROWS_A_GROUP or len(self._waiting) >= 1440:
            self._write()

    def close(self) -> None:
        self._write()
        if self._writer:
            self._writer.close()

    def _write(self) -> None:
        if not self._waiting:
            return
        joined = {name: np.concatenate([part[name] for part in self._waiting]) for name in self._waiting[0]}
        self._waiting.clear()
        self._waiting_rows = 0
        table = pa.Table.from_pandas(by_time(joined, self._zone), nthreads=1)
        self._writer = self._writer or pq.ParquetWriter(self._path, table.schema, compression="zstd")
        self._writer.write_table(table)
