"""Our folders have plain names, and a user's file of the same name is found first."""

import importlib.util
import sys
from pathlib import Path

NEEDED = ("swarmbus", "firmware_params", "onboard", "groundstation", "hil")


def check_not_shadowed(*packages: str) -> None:
    """Before the import, which would run the user's file and then fail somewhere else."""
    root = Path(__file__).resolve().parents[1]
    for package in packages:
        spec = importlib.util.find_spec(package)
        found = spec and (spec.origin or next(iter(spec.submodule_search_locations or ()), None))
        if found and root / package not in (Path(found).resolve(), Path(found).resolve().parent):
            words = (
                f"{found} hides affineswarm's own `{package}` package, since Python looks there first. Rename it, or "
                "start Python with -P."
            )
            raise _without_traceback(ImportError(words, name=package))


def _without_traceback(error: ImportError) -> ImportError:
    """If nothing catches it. Our frames would say nothing of the cause."""
    previous = sys.excepthook
    sys.excepthook = lambda *raised: print(error, file=sys.stderr) if raised[1] is error else previous(*raised)
    return error
