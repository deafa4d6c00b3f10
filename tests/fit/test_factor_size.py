"""The plan's room for the preconditioner, which is most of a large fit's memory."""

import numpy as np
import pytest
from oracles import scattered

import rbfdask
from rbfdask._fit import costs
from rbfdask._precond import factor
from rbfdask.kernels import Sobolev


@pytest.mark.parametrize("kernel", [Sobolev(0.5, 1), Sobolev(1.5, 4), Sobolev(2.5, 0.3), "cubic"])
def test_the_factor_fits_in_what_is_planned_for_it(kernel, monkeypatch):
    built, planned, solved, cost = [], [], factor.solved_factor, costs.cg_cost

    def measuring(*arguments):
        own, quality = solved(*arguments)
        built.append(sum(table.nbytes for table in (*own.stencils, *own[1:])))
        return own, quality

    def noting(*arguments, **options):
        planned.append(found := cost(*arguments, **options))
        return found

    monkeypatch.setattr(factor, "solved_factor", measuring)
    monkeypatch.setattr(costs, "cg_cost", noting)
    rbfdask.fit(*scattered(12_000), kernel, smoothing=1e-8, tol=1e-3)
    assert 0.4 < np.sum(built) / planned[-1].rereadable < 1.25
