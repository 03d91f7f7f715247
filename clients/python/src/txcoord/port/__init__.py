"""Helpers for frameworks that reach txcoord's PostgreSQL port with their own drivers.

They are `txcoord.port.django` and `txcoord.port.sqlalchemy`. Neither loads gRPC.
"""
