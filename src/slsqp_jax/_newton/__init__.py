"""Newton's method: steps on the exact Hessian, with one factorisation each.

Read `method`, whose `propose` solves a `newton` system, runs a `search` and takes the
`step`. That system comes from the `barrier`, whose weight follows a `predictor` or a
`schedule`, or from an `active_set`. The search is judged by a `filter`, or during
`restoration` by the violation. `phases` chooses among these, `entry` begins each, and
`evidence` is what a step shows the driver. `state` holds all that, and `units` gives
every threshold its scale.
"""
