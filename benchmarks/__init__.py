"""Measurements of speed and memory, which docs/numerics/performance.md quotes.

`make bench` runs the usual ones, and `python -m benchmarks NAME` runs one. Each is a module with
a `main`. They share `timing` (races within one process), `commands` (whole commands), `released`
(an earlier release), `in_c` (the kernel written in C) and `contraction` (a table of streamlines).
"""
