"""Oberlin and Wright's estimate of the active set.

Read `estimate`, then `predict`. `linear_program` is the optional fit of multipliers.
"""
