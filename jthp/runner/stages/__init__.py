"""Compiled stages, and the store that keeps them from one run and one process to the next.

The caller's own code enters a traced trial as an opaque call (`calls.py`). The trial is cut at
those calls (`splitting.py`), so that an edit leaves jthp's own stages as they were.
"""
