"""The commands: flags in, one call, print."""

import gc
import io
import os
import sys
import warnings

__all__ = ["main"]


def main() -> None:
    # The matrices are small. More threads would only take the cycle's core.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A member's name may not be in the terminal's code page.
    gc.set_threshold(20_000)  # At the usual 700, collecting takes a fifth of the start-up.
    warnings.formatwarning = lambda message, *_, **__: f"{message}\n"  # Notices are for users: no file or line.
    from .app import app

    try:
        app(prog_name="gridtick")
    except (ValueError, ArithmeticError) as error:
        from ..grid import NotConverged
        from ..protocols import InputError

        if isinstance(error, NotConverged):
            print(f"error: {error}. Make the loads or pools smaller, or move them nearer to the head", file=sys.stderr)
        elif isinstance(error, InputError):
            from ..experiments.strategies import users_traceback

            print(f"{users_traceback(error)}error: {error}", file=sys.stderr)
        else:
            raise
        sys.exit(2)
    finally:
        gc.freeze()  # Or Python would spend a quarter of a second collecting its modules on the way out.
