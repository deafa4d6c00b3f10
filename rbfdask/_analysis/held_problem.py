"""A problem that is sorted, merged and tuned as for a fit, but held here and not solved."""

from typing import Any, NamedTuple

from rbfdask._base.arrays import Floats, join_columns
from rbfdask._base.errors import warn_of_accuracy
from rbfdask._fit.ingest.sources import Source
from rbfdask._fit.problem import build_problem
from rbfdask._fit.reading import read_input
from rbfdask._fit.selecting import select_model
from rbfdask._fit.settings import Settings
from rbfdask._geometry.centres import HeldCentres
from rbfdask._geometry.frame import Frame
from rbfdask._local.power import PowerFunction
from rbfdask._runtime.choice import runtime_for
from rbfdask._runtime.sharing import each_run_of
from rbfdask._system import System
from rbfdask.kernels import Kernel


class HeldProblem(NamedTuple):
    kernel: Kernel
    degree: int
    chosen_smoothing: float | None
    frame: Frame
    system: System
    # Their coefficients are the values less this polynomial in the orthonormal terms.
    centres: HeldCentres
    trend: Floats

    @classmethod
    def of(
        cls, source: Source, settings: Settings, client: Any, smoothing: float | None = None
    ) -> "HeldProblem":
        """``smoothing`` is one that has been chosen already, along with the kernel."""
        with runtime_for(client) as runtime:
            statistics = read_input(runtime, source, settings)
            statistics, settings, tuned, *_ = select_model(runtime, source, statistics, settings)
            smoothing = tuned if smoothing is None else smoothing
            problem = build_problem(runtime, statistics, settings, smoothing=smoothing)
            tiles = runtime.gather(problem.tiling.handles)
        if problem.warning:
            warn_of_accuracy(problem.warning)
        units = problem.value_units
        centres = join_columns(
            [HeldCentres(t.points, t.values * units, t.smoothing) for t in tiles]
        )
        chosen = problem.kernel, settings.degree, problem.chosen_smoothing
        return cls(*chosen, problem.frame, problem.system, centres, problem.trend * units)

    def power_function(self) -> PowerFunction:
        scheme = self.system.profile, self.system.polynomials.terms, self.degree
        return PowerFunction.prepare(
            each_run_of(self.centres, None), *scheme, self.centres, self.frame.is_on_sphere
        )
