"""The default QP solver.

Read `problem`, the elastic form, and then `solver`. That runs `hybrid`, which is
`block_pivoting` with `interior_point` behind it. The rest is optional: `krylov` and
`newton_cg` for iterative and exact-Hessian steps, and `prediction` for LPEC-A.
"""
