"""Choosing a model from the data, and finding how well it predicts. This is array code.

It works on a ``sample`` that one process holds. ``covariance`` fits each family of kernels, and any
``anisotropy``, by likelihood on patches. ``gaps`` tests them across gaps like the data's own, and
``choice`` decides. ``assessment`` measures the chosen model's errors, for its intervals.
``blunders`` finds the rows that their neighbours contradict.
"""
