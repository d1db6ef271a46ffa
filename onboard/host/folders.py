"""Where this user's running flights and caches are kept."""

import os
from pathlib import Path

from platformdirs import user_state_path

from swarmbus.errors import InputError


def state_folder(name: str) -> Path:
    """A private folder of this user's; AFFINESWARM_STATE moves it."""
    folder = Path(os.environ.get("AFFINESWARM_STATE") or user_state_path("affineswarm")) / name
    try:
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
    except OSError as error:
        raise InputError(
            f"{folder}: cannot be made ({error.strerror}). Set AFFINESWARM_STATE to a folder of yours."
        ) from error
    return folder
