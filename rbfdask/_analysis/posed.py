"""A problem that is sorted, merged and tuned as for a fit, but held here and not solved."""

from typing import Any, NamedTuple

from rbfdask._base.arrays import Floats, join_columns
from rbfdask._base.errors import warn_of_accuracy
from rbfdask._cluster.choice import runtime_for
from rbfdask._geometry.frame import Frame
from rbfdask._intake.settings import Settings
from rbfdask._intake.sources import Source
from rbfdask._library.stages import Fitting
from rbfdask._library.threads import each_run_of
from rbfdask._solvers.power import PowerFunction
from rbfdask._solvers.system import System
from rbfdask._summation.terms import HeldTerms
from rbfdask.kernels import Kernel


class Posed(NamedTuple):
    kernel: Kernel
    degree: int
    chosen_smoothing: float | None
    frame: Frame
    system: System
    # Their coefficients are the values less this polynomial in the orthonormal terms.
    terms: HeldTerms
    trend: Floats

    @classmethod
    def of(cls, source: Source, settings: Settings, client: Any) -> "Posed":
        with runtime_for(client) as runtime:
            problem = Fitting(runtime, source, settings).pose()
            tiles = runtime.gather(problem.tiling.handles)
        if problem.warning:
            warn_of_accuracy(problem.warning)
        units = problem.value_units
        terms = join_columns([HeldTerms(t.points, t.values * units, t.smoothing) for t in tiles])
        chosen = problem.kernel, settings.degree, problem.chosen_smoothing
        return cls(*chosen, problem.frame, problem.system, terms, problem.trend * units)

    def power_function(self) -> PowerFunction:
        scheme = self.system.profile, self.system.polynomials.terms, self.degree
        return PowerFunction.prepare(
            each_run_of(self.terms, None), *scheme, self.terms, self.frame.is_spherical
        )
