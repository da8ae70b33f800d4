"""Errors, statuses, array helpers and small matrices."""
