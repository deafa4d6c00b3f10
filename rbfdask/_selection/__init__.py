"""Every choice of a model or a parameter, and the measure of how well the result predicts.

Candidates are scored on ``patches``. For ``kernel="auto"``, ``covariance`` and ``anisotropy`` fit
each family to a ``sample`` by likelihood, ``gaps`` validates them, and ``choice`` decides. For a
named kernel, ``tuning`` finds the scale and the smoothing. ``assessment`` measures a model's
errors for its intervals, and ``blunders`` finds the rows that their neighbours contradict.
"""
