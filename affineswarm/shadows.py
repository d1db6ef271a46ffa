"""Detect a user's file that shadows one of our packages.

Our packages have plain names, such as `onboard`. Python looks in the script's folder first, so it would import the
user's `onboard.py` in place of our package.
"""

import importlib.util
import sys
from pathlib import Path

REQUIRED_PACKAGES = ("swarmbus", "firmware_params", "onboard", "groundstation", "hil")


def check_not_shadowed(*packages: str) -> None:
    """Raises ImportError. Call it before the import, which would run the user's file and then fail somewhere else."""
    root = Path(__file__).resolve().parents[1]
    for package in packages:
        spec = importlib.util.find_spec(package)
        found = spec and (spec.origin or next(iter(spec.submodule_search_locations or ()), None))
        if found and root / package not in (Path(found).resolve(), Path(found).resolve().parent):
            message = (
                f"{found} hides affineswarm's own `{package}` package, since Python looks there first. Rename it, or "
                "start Python with -P."
            )
            raise _without_traceback(ImportError(message, name=package))


def _without_traceback(error: ImportError) -> ImportError:
    """If nothing catches this error, print only its message. A traceback would say nothing about the cause."""
    previous = sys.excepthook
    sys.excepthook = lambda *raised: print(error, file=sys.stderr) if raised[1] is error else previous(*raised)
    return error
