"""A small gRPC client on plain sockets.

grpcio hands every message to threads of its own, which costs more than the database's work, hangs
under gevent, and does not survive a fork. Here a caller that waits reads its own answer.

`dial` makes a socket, `http2` frames streams, `connection` moves the bytes, and `call` is one RPC.
"""
