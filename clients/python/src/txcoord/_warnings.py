"""Warnings, for work that goes ahead but may not do what its author expects."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterable


class TxcoordWarning(UserWarning):
    """The base of txcoord's warnings."""


class OutsideTransactionWarning(TxcoordWarning):
    """Work that was started inside a transaction runs outside it, in another task or thread."""


class SessionStateWarning(TxcoordWarning):
    """A statement made session state, which does not outlast its transaction."""


def warn(message: str, category: type[TxcoordWarning]) -> None:
    """Attributes the warning to the nearest code that is not txcoord's or SQLAlchemy's."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(
        ("txcoord.", "sqlalchemy.")
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def warn_of_session_state(messages: Iterable[str]) -> None:
    for message in messages:
        warn(message, SessionStateWarning)
