"""The linear system of one working set.

Read `system`, which states it, then `factorisation`, the contract of a direct solve,
and `direct`, which meets that with dense matrices. `krylov` holds the optional
iterative solvers.
"""
