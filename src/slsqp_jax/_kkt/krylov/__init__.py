"""Iterative solvers of a working set's system.

Read `scaled` first. `projected_cg` combines `cg` with a `projection`, by Cholesky or by
`craig`. `saddle_point` runs `minres_qlp`. Both take `preconditioners`.
"""
