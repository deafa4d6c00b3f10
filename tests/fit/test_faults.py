"""Faults and breaklines."""

import pickle

import cases
import numpy as np
import pytest
from expected_findings import warns_of
from oracles import dense_interpolant, scattered, targets_in, wavy
from scipy.spatial.distance import cdist

import rbfdask
from rbfdask import InputError
from rbfdask._geometry.traces import Lines, lift_of
from rbfdask.findings import BreaklineMissed
from rbfdask.kernels import Polyharmonic

POINTS, TRACE, UNIT_BOX = scattered(1_500)[0], cases.curved_fault(), (np.zeros(2), np.ones(2))
ACROSS = np.array([[0.5, -1.0], [0.5, 2.0]])


def rms(errors):
    return np.sqrt(np.mean(errors**2))


def beside_the_fault():
    targets = targets_in(20_000)
    return targets[cdist(targets, TRACE).min(axis=1) < 0.03]


@pytest.fixture(scope="module")
def model():
    return rbfdask.fit(POINTS, cases.faulted(POINTS), faults=[TRACE])


@pytest.mark.parametrize("is_crease", [False, True])
def test_the_lift_is_the_integral_that_it_stands_for(is_crease):
    lines = Lines(breaklines=[np.pad(TRACE, [(0, 0), (0, 1)])]) if is_crease else Lines([TRACE])
    lift, targets = lift_of(lines, UNIT_BOX, (0.05, 0.05), np.eye(2), 1.0), targets_in(200)
    targets = targets[cdist(targets, TRACE).min(axis=1) > 0.02]
    shares, weights = np.polynomial.legendre.leggauss(60)
    shares, expected = (shares + 1) / 2, 0.0
    for *ends, first, last, reach, _ in lift.segments:
        start, step = np.array(ends[:2]), np.subtract(ends[2:], ends[:2])
        gaps = (targets[:, None] - start - shares[:, None] * step) / reach
        q = np.minimum((gaps**2).sum(axis=2), 1.0)
        if is_crease:
            kernel = np.linalg.norm(step) * (-np.log(q) - (1 - q) - (1 - q) ** 2 / 2)
        else:
            kernel = gaps @ [-step[1], step[0]] / reach * (1 - q) ** 3 / q
        expected += kernel * (first + shares * (last - first)) @ weights / (4 * np.pi)
    np.testing.assert_allclose(lift(targets), expected, atol=1e-7)


@pytest.mark.parametrize("solver", ["cholesky", "cg"])
def test_it_is_the_interpolant_in_the_lifted_space(solver, tile_size):
    tile_size(500)
    values, targets = cases.faulted(POINTS), targets_in(300)
    fitted = rbfdask.fit(POINTS, values, faults=[TRACE], solver=solver, tol=1e-9, anisotropy=[1, 2])
    lift = fitted._record.frame.lift
    points, places = (np.column_stack([each / [1, 2], lift(each)]) for each in (POINTS, targets))
    expected = dense_interpolant(Polyharmonic(2), points, values, places, 1)
    np.testing.assert_allclose(fitted(targets), expected, atol=1e-6)


def test_beside_a_fault_that_dies_out_the_error_is_a_tenth_of_the_plain_fits(model):
    targets, plain = beside_the_fault(), rbfdask.fit(POINTS, cases.faulted(POINTS))
    errors = [rms(each(targets) - cases.faulted(targets)) for each in (model, plain)]
    assert errors[0] < errors[1] / 10


def test_a_fault_drawn_in_pieces_backwards_or_twice_is_the_same_fault(model):
    again = rbfdask.fit(
        POINTS, cases.faulted(POINTS), faults=[TRACE[20:][::-1], TRACE[:21], TRACE[5:30]]
    )
    np.testing.assert_allclose(again(beside_the_fault()), model(beside_the_fault()), atol=1e-9)


def test_a_thin_outline_is_a_faults_two_sides():
    outline = np.vstack([TRACE, (TRACE + np.array([0.004, 0]))[-2:0:-1], TRACE[:1]])
    points, targets = (
        each[cdist(each, TRACE).min(axis=1) > 0.012] for each in (POINTS, beside_the_fault())
    )
    fitted = rbfdask.fit(points, cases.faulted(points), faults=[outline])
    assert rms(fitted(targets) - cases.faulted(targets)) < 0.01


def test_crossing_and_closed_faults_part_their_blocks():
    angles = np.linspace(0, 2 * np.pi, 80)
    ring = 0.27 + 0.12 * np.column_stack([np.cos(angles), np.sin(angles)])
    ring[-1] = ring[0]

    def blocks(points):
        x, y = points.T
        return wavy(points) / 5 + (x > 0.5) - 2 * (y > 0.5) + (np.hypot(x - 0.27, y - 0.27) < 0.12)

    points, targets = scattered(4_000)[0], targets_in(3_000)
    points, targets = (p[np.abs(np.hypot(*(p - 0.27).T) - 0.12) > 2e-4] for p in (points, targets))
    fitted = rbfdask.fit(points, blocks(points), faults=[ACROSS, ACROSS[:, ::-1], ring])
    errors, is_at_crossing = (
        np.abs(fitted(targets) - blocks(targets)),
        np.hypot(*(targets - 0.5).T) < 0.04,
    )
    assert errors[~is_at_crossing].max() < 0.1
    assert errors[is_at_crossing].max() < 0.2  # a tenth of the largest jump
    assert rms(fitted(targets) - blocks(targets)) < 0.01


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("direction", [1, -1])
def test_a_point_on_a_trace_is_east_or_north_of_it(axis, direction):
    offset, trace = np.array([500_000.0, 6_000_000.0]), np.roll(ACROSS, axis, axis=1)[::direction]
    values = 1.0 * (POINTS[:, axis] > 0.5)
    fitted = rbfdask.fit(offset + 100 * POINTS, values, faults=[offset + 100 * trace])
    on_it = offset + 100 * np.roll([[0.5, 0.3], [0.5, 0.6]], axis, axis=1)
    np.testing.assert_allclose(fitted(on_it), 1, atol=0.02)
    assert np.abs(fitted.gradient(on_it)).max() < 0.02


def test_derivatives_errors_and_masks_go_through_the_lift(model, tmp_path):
    targets, steps = targets_in(200), 1e-6 * np.eye(2)
    slopes = np.stack([(model(targets + s) - model(targets - s)) / 2e-6 for s in steps], axis=1)
    np.testing.assert_allclose(model.gradient(targets), slopes, atol=1e-4)
    bends = [
        (model.gradient(targets + 10 * s) - model.gradient(targets - 10 * s)) / 2e-5 for s in steps
    ]
    assert np.median(np.abs(model.hessian(targets) - np.stack(bends, axis=1))) < 1e-3
    assert model.std(POINTS[:20]).max() < 1e-3 * np.median(model.std(targets))
    mask, grid = rbfdask.Mask(distance=0.1, hull=True), rbfdask.Grid([(0.5, 1.5), (0.2, 0.8)], 0.2)
    assert model.grid(grid, mask=mask)["values"].notnull().sum("x").values.tolist() == [3] * 4
    model.save(tmp_path / "model.zarr")
    for again in (rbfdask.load(tmp_path / "model.zarr"), pickle.loads(pickle.dumps(model))):
        np.testing.assert_array_equal(again(targets), model(targets))


@pytest.mark.slow
def test_the_automatic_model_and_validation_know_the_faults():
    noisy = cases.faulted(POINTS) + np.random.default_rng(1).normal(0, 0.005, len(POINTS))
    fitted, targets = (
        rbfdask.fit(POINTS, noisy, "auto", faults=[TRACE], robust=True),
        beside_the_fault(),
    )
    assert rms(fitted(targets) - cases.faulted(targets)) < 0.02
    assert len(fitted.outliers) < 5
    for method in ("loo", "blocked"):
        given, plain = (
            rbfdask.cross_validate(POINTS, noisy, method=method, faults=faults).best.rmse
            for faults in ([TRACE], None)
        )
        assert given < plain / 2


@pytest.mark.parametrize("smoothing", [0.0, 1e-4, "auto"])
def test_a_breakline_is_followed_and_creased(smoothing):
    def valley(points):
        return np.abs(points[:, 0] - 0.3 - 0.4 * points[:, 1]) + 0.2 * points[:, 1]

    floor = np.linspace([0.3, 0.0], [0.7, 1.0], 500)
    line, points = np.column_stack([floor, valley(floor)])[[0, -1]], POINTS[:400]
    fitted = rbfdask.fit(points, valley(points), breaklines=[line], smoothing=smoothing)
    np.testing.assert_allclose(fitted(floor), valley(floor), atol=1e-3)
    east, west = (
        fitted.gradient(floor[50:-50] + np.array([step, 0]))[:, 0] for step in (1e-4, -1e-4)
    )
    assert np.median(east - west) > 1.0


@pytest.mark.parametrize("width", [0.02, 0.004])
@pytest.mark.parametrize("is_curved", [False, True])
def test_a_wall_between_two_breaklines_does_not_spill_over(width, is_curved):
    def across(points):
        return points[:, 0] - np.interp(points[:, 1], *foot.T[::-1])

    y = np.linspace(0, 1, 25 if is_curved else 2)
    foot, points = np.column_stack([0.5 + 0.1 * is_curved * np.sin(6 * y), y]), POINTS[:500]
    lines = [np.column_stack([foot[:, 0] + height * width, y, 0 * y + height]) for height in (0, 1)]
    fitted = rbfdask.fit(
        points, np.clip(across(points) / width, 0, 1), breaklines=[lines[0], lines[1][::-1]]
    )
    targets = 0.05 + 0.9 * targets_in(5_000)
    truth = np.clip(across(targets) / width, 0, 1)
    errors, is_on_the_wall = np.abs(fitted(targets) - truth), (truth > 0) & (truth < 1)
    assert errors[~is_on_the_wall].max() < 0.15
    assert errors[is_on_the_wall].max() < 0.25


def test_lines_that_disagree_are_warned_of():
    lines = [[[0.5, 0, 0], [0.5, 1, 0]], [[0, 0.51, 1], [1, 0.51, 1]]]
    with warns_of(BreaklineMissed) as caught:
        rbfdask.fit(POINTS[:200], POINTS[:200, 0] ** 2, breaklines=lines)
    assert 0.4 <= caught[0].message.place[0] < 0.6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"faults": TRACE}, "list of lines"),
        ({"faults": [TRACE + 100]}, "Check their CRS"),
        ({"faults": [[[0, 0], [np.nan, 1]]]}, "Line 0"),
        ({"breaklines": [[[0, 0, 0], [0, 0, 1], [1, 1, 1]]]}, "two heights at"),
        ({"inequalities": ([[0, 0]], 3, 4), "limits": (0, 2)}, "beyond the limits"),
        ({"breaklines": [TRACE]}, "the height"),
        (
            {"breaklines": [np.insert(TRACE, 2, 0, axis=1)], "geographic": True},
            "breaklines cannot be used with a fit on the sphere",
        ),
        ({"faults": [TRACE], "block_size": 0.1}, "faults cannot be used with block_size"),
        ({"faults": [TRACE], "anisotropy": "auto"}, "faults cannot be used with anisotropy"),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(options, message):
    with pytest.raises(InputError, match=message):
        rbfdask.fit(POINTS, wavy(POINTS), **options)
