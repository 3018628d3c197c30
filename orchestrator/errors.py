"""The failure of a worker or of the transport, as opposed to bad input or a run that diverges."""

from __future__ import annotations


class RunFailure(RuntimeError):
    """The message names the culprit. `lost` marks a worker that died or went silent, which a new one could replace."""

    status = 4  # of the command

    def __init__(self, message: str, lost: bool = False) -> None:
        super().__init__(message)
        self.lost = lost
