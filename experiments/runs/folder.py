"""A run's output folder."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ...protocols import InputError

FILES = ("minutes.csv", "series.parquet", "ledger.sqlite", "dispatch.jsonl", "report.html", "summary.json")


@contextmanager
def draft_for(out: Path, flag: str = "--out") -> Iterator[Path]:
    """Yields a folder to write in. An earlier run's files in `out` are replaced only if the block ends well."""
    try:
        out.mkdir(parents=True, exist_ok=True)
        scratch = tempfile.TemporaryDirectory(prefix=".running-", dir=out)
    except OSError as error:
        raise InputError(f"{flag}: {out} cannot be used as a folder: {error.strerror}") from None
    with scratch as name:
        if (out / "ledger.sqlite").exists() and not (out / "summary.json").exists():
            raise InputError(f"{flag}: {out} holds a ledger.sqlite that no demo or replay wrote. Choose another folder")
        draft = Path(name)
        yield draft
        for file in FILES:
            if (draft / file).exists():
                (draft / file).replace(draft.parent / file)
            else:
                (draft.parent / file).unlink(missing_ok=True)  # It would pass for this run's.


def files_in(out: Path) -> list[str]:
    return [name for name in FILES if (out / name).exists()]
