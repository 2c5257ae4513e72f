"""The method: sequential quadratic programming. Start reading here.

Read `iteration`, which is the algorithm, and the `state` and `progress` that it
carries. Then follow one step: `subproblem`, `optimality`, and the `supervisor` that
decides what comes next. The default one is `safeguards`, with `restoration` and
`stabilisation`. `kraft` and `termination` serve the presets, and `recording` only
observes.
"""
