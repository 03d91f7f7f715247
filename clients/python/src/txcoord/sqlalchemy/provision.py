"""SQLAlchemy's test suite imports this, to set itself up for the driver."""

import sys
from importlib import import_module
from typing import Any

# SQLAlchemy's own checkout loads its plugin under another name.
plugin: Any = sys.modules.get("sqla_plugin_base") or import_module(
    "sqlalchemy.testing.plugin.plugin_base"
)
import_module("sqlalchemy.dialects.postgresql.provision")


def _introduce_driver(options: object, settings: object) -> None:
    """In two places the suite goes by a list of the drivers that it knows."""
    testing: Any = import_module("sqlalchemy.testing")
    type(testing.config.requirements).infinity_floats = testing.exclusions.open()
    results: Any = import_module("sqlalchemy.testing.suite.test_results")
    results.ServerSideCursorsTest._is_server_side = staticmethod(
        lambda cursor: getattr(cursor, "server_side", False)
    )


plugin.post(_introduce_driver)
