"""Adaptive linear filters: RLS on the C kernel, its NumPy reference, and filters built on it."""
