"""The lock that keeps a second run or study out of a folder."""

from __future__ import annotations

import sys
import time
from pathlib import Path
from typing import IO

from ...scenario.errors import ScenarioError

LOCK = ".lock"
_PATIENCE_SECONDS = 0.1


def _lock(descriptor: int, shared: bool = False) -> None:
    """Lock a file until it is closed. If another process has the lock, Windows says that permission is denied."""
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(descriptor, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)


def is_in_use(folder: Path) -> bool | None:
    """Whether a run or a study holds the lock on a folder, or None if its file system cannot tell."""
    try:
        file = (folder / LOCK).open("rb")
    except OSError as error:
        return False if isinstance(error, FileNotFoundError) else None
    with file:
        try:
            _lock(file.fileno(), shared=True)
        except OSError as error:
            return True if isinstance(error, BlockingIOError | PermissionError) else None
    return False


def _lock_patiently(descriptor: int) -> None:
    """Lock a file as `_lock` does, but try twice, since `is_in_use` may hold the lock for a moment."""
    try:
        _lock(descriptor)
    except (BlockingIOError, PermissionError):
        time.sleep(_PATIENCE_SECONDS)
        _lock(descriptor)


class FolderLock:
    """The lock on one folder. It is held until `release`, or until this process ends, so a crash leaves none behind."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._file: IO[bytes] | None = None

    @property
    def taken(self) -> bool:
        return self._file is not None

    def take(self) -> bool:
        """Take the lock, and return whether it keeps others out. Some network file systems have no locks.

        Raise if another process holds the lock.
        """
        self._file = (self._folder / LOCK).open("ab")
        try:
            _lock_patiently(self._file.fileno())
        except (BlockingIOError, PermissionError):
            self.release()
            problem = "Another run or study is using this folder. Wait for it, or name another."
            raise ScenarioError(problem, file=self._folder) from None
        except OSError:
            return False
        return True

    def release(self) -> None:
        if self._file:
            self._file.close()
            self._file = None
