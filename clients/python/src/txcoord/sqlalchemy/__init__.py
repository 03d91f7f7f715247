"""SQLAlchemy 2 on txcoord: `create_engine("postgresql+txcoord://", client=db)`."""

from ._session import async_scoped_session, scoped_session

__all__ = ["async_scoped_session", "scoped_session"]
