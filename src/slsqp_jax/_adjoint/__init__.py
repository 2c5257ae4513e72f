"""The derivative of a solution, by the implicit function theorem.

Read `hook`, which intercepts `optimistix.minimise`, and then `rule`. That takes the
`equations` of the active set, refines the point in `polish`, and solves with them in
`null_space`. `undefined` gives NaN where there is no derivative, and `kkt_adjoint` is
the public name. `wrappers` takes an `SLSQP` out of Optimistix's other solvers.
"""
