"""The command line."""

import gc
import signal
import sys
from typing import NoReturn

from cofactor.cli.dispatch import main

__all__ = ["main"]

# Imports and Numba's compiler make millions of objects that stay. Looking for cycles among them
# takes a fifth of a short run, so the collector waits for this many.
_OBJECTS_BETWEEN_COLLECTIONS = 2_000_000


def program() -> NoReturn:
    """Run `main` as a process of its own.

    Python would act on Ctrl-C only when a long factorisation returns, so the signal ends the
    process at once. Only while files are written is it caught, for their drafts to be removed.
    """
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    status = main()
    gc.freeze()  # spares the last collection, at exit
    sys.exit(status)
