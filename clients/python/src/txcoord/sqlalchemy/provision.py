"""SQLAlchemy's test suite imports this for each driver. PostgreSQL's own set-up is enough."""

import sqlalchemy.dialects.postgresql.provision  # noqa: F401
