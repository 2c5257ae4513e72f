"""Quadratic programs with inequalities.

Read `base`, which is the way into and out of every QP solver, with the `working_set`,
`elasticity` and `record` that pass through it. Then read `elastic`, the default.
`dense` serves the presets, `matrix_free` is the public `solve_qp`, and `lpeca`
predicts a working set.
"""
