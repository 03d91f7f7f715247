"""What scripts/check-install runs on a Python client that has no extras."""

import contextlib
import sys

import txcoord

assert txcoord.__file__.startswith(sys.prefix), txcoord.__file__

with txcoord.Client(sys.argv[1]) as db:
    db.execute("create table item (k int primary key)")
    with db.transaction():
        db.execute("insert into item values (1)")
    with contextlib.suppress(KeyError), db.transaction():
        db.execute("insert into item values (2)")
        raise KeyError
    assert list(db.execute("select k from item")) == [(1,)]
    db.execute("drop table item")
