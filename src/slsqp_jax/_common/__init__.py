"""What every other folder uses.

Read `arrays`, `config` and `results`. `checks` validates numbers, and `loops` batches
a loop.
"""
