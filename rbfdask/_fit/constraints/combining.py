"""Which constraints go with which options. Any other combination is refused by name."""

from dataclasses import replace

from rbfdask._base.errors import InputError
from rbfdask._base.events import Notice, emit
from rbfdask._fit.ingest.sources import Source
from rbfdask._fit.settings import Settings, with_lifted_axis
from rbfdask._geometry.top_tree import LARGEST_TREE_DIMENSION
from rbfdask._selection.lengths import has_open_lengths
from rbfdask.kernels import Polyharmonic
from rbfdask.kernels._names import describe_kernel
from rbfdask.kernels._profile import Profile
from rbfdask.kernels._sums import terms_of

_PLANAR = "Project the points, with ``to_crs=``, or give ``geographic=False``."


def with_constraints(settings: Settings, source: Source, names_kernel: bool) -> Settings:
    """Check the source's constraints against the settings, and make those allow for them."""
    given = source.constraints
    if given.gradients and not names_kernel:
        degree = max(settings.degree, 1)
        settings = replace(settings, kernel=Polyharmonic(3), degree=degree, checks_kernel=False)
    # These are stated in the values' own units.
    has_rows = given.breaklines or given.gradients or given.inequalities
    is_weighted = source.is_weighted or source.smoothing is None
    if settings.transform == "auto" and (has_rows or is_weighted):
        settings = replace(settings, transform="none")
    _refuse_unsupported(settings, source)
    if source.grouping and not source.grouping.is_optional:
        if settings.solver == "cholesky":
            raise InputError("``groups`` needs conjugate gradients. Leave ``solver`` out.")
        settings = replace(settings, solver="cg")
    if given.gradients:
        _check_smooth_enough(settings)
        return replace(settings, has_gradients=True, solver="cg")
    if not given.lines:
        return settings
    # A shore leaves the water's own directions to be found. Other lines set the directions.
    seeks_anisotropy = settings.chooses_anisotropy or settings.seeks_plane
    if seeks_anisotropy and (given.faults or given.breaklines):
        emit(Notice("With faults or breaklines, no anisotropy is sought"))
    settings.kernel._check_dimension(3)
    return replace(
        settings,
        lines=given.lines,
        anisotropy=with_lifted_axis(settings.anisotropy[:2, :2]),
        chooses_anisotropy=seeks_anisotropy
        and not (given.faults or given.breaklines or given.along),
        tangent=(0.0, 0.0) if settings.geographic else None,
        seeks_plane=False,
        checks_axes=False,
    )


def _refuse_unsupported(settings: Settings, source: Source) -> None:
    lines, rows = ("faults", "breaklines"), ("breaklines", "gradients", "inequalities")
    is_open = has_open_lengths(settings.kernel) or settings.tunes_smoothing
    is_auto = settings.chooses_kernel or settings.chooses_anisotropy or is_open
    seeks_anisotropy = settings.chooses_anisotropy or settings.seeks_plane
    seeks_anisotropy &= not settings.chooses_kernel
    names, slopes, channels = source.constraints.names, ("gradients",), ("within", "along")
    # Whether it is used, what it is, the constraints that it does not go with, and the remedy.
    conflicts = [
        (settings.geographic, "a fit on the sphere", ("breaklines", *slopes), _PLANAR),
        (source.columns != 1, "several value columns", rows, "Fit one at a time."),
        (settings.covariates, "``covariates``", (*rows, "start"), None),
        (
            settings.block_size,
            "``block_size``, whose blocks would straddle them",
            (*lines, "within"),
            None,
        ),
        (seeks_anisotropy, "``anisotropy='auto'``", (*lines, "along"), "Give it as numbers."),
        (settings.log, "``log``", slopes, None),
        (source.grouping, "``groups``", slopes, None),
        (settings.unskewing, "a ``transform``", rows, None),
        (is_auto, "a kernel, scale, smoothing or anisotropy that is auto", slopes, "Name each."),
        (settings.is_assessed, "a map, a report or a local ``variance``", slopes, "Use grid."),
        (settings.solver == "cholesky", "``solver='cholesky'``", slopes, None),
        (settings.duplicates != "mean", "``duplicates`` other than mean", slopes, None),
        (source.dimension > LARGEST_TREE_DIMENSION, "over three coordinates", slopes, None),
        *((other in names, f"``{other}``", slopes, None) for other in (*lines, *channels, "start")),
    ]
    for is_used, what, excluded, remedy in conflicts:
        if is_used and (name := next((name for name in excluded if name in names), None)):
            raise InputError(f"``{name}`` cannot be used with {what}. {remedy or 'Leave one out.'}")


def _check_smooth_enough(settings: Settings) -> None:
    kernel = settings.kernel
    if kernel._cusp <= 2:
        reason = "is too rough for ``gradients``, which need two derivatives"
    elif terms_of(kernel)[1:] or not isinstance(kernel._profile(settings.dimension, 1.0), Profile):
        reason = "cannot be used with ``gradients``, which need a single function of distance"
    else:
        return
    raise InputError(
        f"The kernel {describe_kernel(kernel)} {reason}. Use cubic, or sobolev with nu above 1."
    )
