"""Our folders have plain names, and a user's file of the same name is found first."""

import importlib.util
from pathlib import Path

NEEDED = ("swarmbus", "firmware_params", "onboard", "groundstation", "hil")


def check_not_shadowed(*packages: str) -> None:
    """Before the import, which would run the user's file and then fail somewhere else."""
    root = Path(__file__).resolve().parents[1]
    for package in packages:
        spec = importlib.util.find_spec(package)
        found = spec and (spec.origin or next(iter(spec.submodule_search_locations or ()), None))
        if found and root / package not in (Path(found).resolve(), Path(found).resolve().parent):
            raise ImportError(
                f"{found} hides affineswarm's own `{package}` package, since Python looks there first. Rename it, or "
                "start Python with -P.",
                name=package,
            )
