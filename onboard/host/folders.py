"""Find writable folders for this user's state, such as the list of running flights, and for compiled code."""

import contextlib
import os
import tempfile
from pathlib import Path

from platformdirs import user_cache_path, user_state_path

from swarmbus.errors import InputError


def _is_writable(folder: Path) -> bool:
    with contextlib.suppress(OSError):
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
        return True
    return False


def _last_resort() -> Path:
    """A temporary folder, for a user who cannot write to a home folder.

    Another user could have made a folder of this name, and code is loaded from it. So it must be this user's alone.
    """
    folder = Path(tempfile.gettempdir()) / f"affineswarm-{os.getuid()}"
    folder.mkdir(exist_ok=True, mode=0o700)
    if (status := folder.lstat()).st_uid != os.getuid() or status.st_mode & 0o022:
        raise PermissionError(0, f"{folder} is not this user's alone")
    return folder


def state_folder(name: str) -> Path:
    """A private folder for this user's state, which is made if need be. AFFINESWARM_STATE chooses its parent."""
    chosen = os.environ.get("AFFINESWARM_STATE")
    root = Path(chosen or user_state_path("affineswarm"))
    try:
        # An existing folder is used even on a full disk, since `stop` must look where `fly` wrote.
        if not (chosen or os.access(root, os.W_OK) or _is_writable(root)):
            root = _last_resort()
        (root / name).mkdir(parents=True, exist_ok=True, mode=0o700)
    except OSError as error:
        raise InputError(
            f"{root / name}: cannot be made ({error.strerror}). Set AFFINESWARM_STATE to a folder of yours."
        ) from error
    return root / name


def cache_folder(wanted: Path) -> Path:
    """The folder `wanted` if this user can write there, or else a writable folder of the same name elsewhere."""
    for folder in (wanted, user_cache_path("affineswarm") / wanted.name):
        if _is_writable(folder):
            return folder
    try:
        return _last_resort() / wanted.name
    except OSError as error:
        raise InputError(
            f"{wanted}: compiled code cannot be kept there, nor elsewhere ({error.strerror}). Set NUMBA_CACHE_DIR to a "
            "folder of yours."
        ) from error
