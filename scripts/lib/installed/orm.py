"""What scripts/check-install runs once the extras are there: SQLAlchemy must find the dialect."""

import sys

from sqlalchemy import create_engine, text

import txcoord
from txcoord.sqlalchemy import scoped_session

with txcoord.Client(sys.argv[1]) as db, db.transaction():
    session = scoped_session(create_engine("postgresql+txcoord://", client=db))
    which = "select pg_current_xact_id()::text"
    assert session.scalar(text(which)) == db.execute(which).scalar()
