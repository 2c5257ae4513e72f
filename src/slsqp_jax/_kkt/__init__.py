"""The linear system of one working set.

Read `system`, then `direct`, the default solver. `krylov` holds the optional ones.
"""
