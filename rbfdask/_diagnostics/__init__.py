"""What looks wrong in an input or an output. Each ``warn_…`` function raises a typed finding.

Nothing here changes a result. Readers and solvers warn of their own guesses where they make them.
"""
