"""What the text of a statement says of its effects."""

import re

_QUERY = re.compile(r"[\s(]*(select|show|values|table|with)\b", re.IGNORECASE)
_WRITE = re.compile(r"\b(into|delete|(?<!for )(?<!key )update)\b", re.IGNORECASE)
_CALL = re.compile(r'\b(\w+)"?\s*\(')

# Counts the functions among some names that may write. PostgreSQL lets only a volatile one do so,
# and its own have oids below 16384.
COUNT_WRITERS = (
    "SELECT count(*) FROM pg_catalog.pg_proc WHERE provolatile = 'v' "
    "AND lower(proname) = ANY ({}) AND (oid >= 16384 OR proname ~ '^(lo_|lowrite|pg_notify)')"
)


def is_query(sql: str) -> bool:
    """Whether it writes nothing, unless through a function."""
    return bool(_QUERY.match(sql)) and not _WRITE.search(sql) and ";" not in sql.rstrip("; \n")


def called_names(sql: str) -> set[str]:
    return {name.lower() for name in _CALL.findall(sql)}
