"""Compares closer with nginx, Varnish and Traffic Server. docs/reference/performance.md has the
method.
"""
