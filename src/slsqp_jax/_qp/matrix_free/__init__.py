"""A convex QP from Hessian products. Read `solve_qp`, and then `dual_active_set`."""
