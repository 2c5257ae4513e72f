"""The dense QP solvers of the presets.

Read `least_squares` for Kraft's or `goldfarb_idnani` for OpenSQP's, and then
`augmented`, which relaxes inconsistent constraints for either.
"""
