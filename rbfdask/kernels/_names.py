"""Kernels by name, as text such as ``sobolev(nu=2.5)``, and as plain data for storage."""

import ast
import inspect
from typing import Any, cast

from rbfdask._base.checks import one_of
from rbfdask._base.errors import InputError
from rbfdask.kernels._families import (
    Gaussian,
    Kernel,
    Multiquadric,
    Polyharmonic,
    Scale,
    Sobolev,
    Wendland,
)
from rbfdask.kernels._radial import Radial
from rbfdask.kernels._splines import BSpline
from rbfdask.kernels._sums import Sum

NAMED_KERNELS: dict[str, Kernel] = {
    "linear": Polyharmonic(1),
    "thin_plate_spline": Polyharmonic(2),
    "cubic": Polyharmonic(3),
    "quintic": Polyharmonic(5),
    "sobolev": Sobolev(),
    "matern": Sobolev(),
    "wendland": Wendland(),
    "gaussian": Gaussian(),
    "multiquadric": Multiquadric(),
    "inverse_multiquadric": Multiquadric(power=-1),
    "inverse_quadratic": Multiquadric(power=-2),
    "bspline": BSpline(),
}

# These keys are in stored models, so they never change.
_FAMILIES: dict[str, type[Kernel]] = {
    "polyharmonic": Polyharmonic,
    "sobolev": Sobolev,
    "wendland": Wendland,
    "gaussian": Gaussian,
    "multiquadric": Multiquadric,
    "bspline": BSpline,
    "radial": Radial,
    "sum": Sum,
}
_WRITABLE = {name: kind for name, kind in _FAMILIES.items() if kind not in (Radial, Sum)} | {
    "matern": Sobolev
}
_LONGEST_TEXT = 20_000


def choose_kernel(kernel: Any, dimension: int) -> Kernel:
    """Return the kernel for an instance, a text or a function of r, or the default for None."""
    if kernel is None:
        kernel = {1: "cubic", 2: "thin_plate_spline"}.get(dimension, "linear")
    if isinstance(kernel, str) and kernel == "auto":
        raise InputError(
            "The kernel 'auto' is chosen from values, and here there are none. Name one."
        )
    if isinstance(kernel, type) and issubclass(kernel, Kernel):
        raise InputError(f"kernel must be an instance, such as {kernel.__name__}(...).")
    if not isinstance(kernel, Kernel):
        kernel = Radial(kernel, scale=1.0) if callable(kernel) else read_kernel(kernel, dimension)
    kernel._check_formula()
    kernel._check_dimension(dimension)
    return kernel


def read_kernel(text: object, dimension: int) -> Kernel:
    """Read a kernel from its name or formula. The ``dimension`` only fills in defaults."""
    if isinstance(text, str) and set(text) & set("(+*"):
        try:
            return _build(_parse(text), dimension)
        except RecursionError:
            raise _unreadable(text) from None
        # A kernel's parameters, such as a spacing, must not be shown as options.
        except InputError as error:
            raise InputError(str(error)) from None
    return _named(text, dimension)


def split_kernels(text: str) -> list[str]:
    """Split a comma-separated list of kernels."""
    node = _parse(text)
    return [ast.unparse(each) for each in (node.elts if isinstance(node, ast.Tuple) else [node])]


def with_scale(kernel: Kernel, scale: Scale) -> Kernel:
    if kernel._scale is None:
        raise InputError(
            f"The kernel {describe_kernel(kernel)} has no scale. "
            "Leave the scale out, or choose a kernel that has one, such as sobolev."
        )
    return kernel._with_scale(scale)


def describe_kernel(kernel: Kernel) -> str:
    def shown(value: Any) -> str:
        if isinstance(value, Kernel):
            return describe_kernel(value)
        return f"{value:g}" if isinstance(value, float) else str(value)

    if isinstance(kernel, Sum):
        terms = (describe_kernel(k) if w == 1 else f"{w:g} * {shown(k)}" for w, k in kernel.terms)
        return " + ".join(terms)
    if isinstance(kernel, Polyharmonic):
        for name, named in NAMED_KERNELS.items():
            if named == kernel:
                return name
    if isinstance(kernel, Radial):
        parameters = {"scale": kernel._scale, "order": kernel.order}
    else:
        parameters = kernel._as_data()
    return f"{_family(kernel)}({', '.join(f'{k}={shown(v)}' for k, v in parameters.items())})"


def kernel_to_dict(kernel: Kernel) -> dict[str, Any]:
    if isinstance(kernel, Sum):
        return {"family": "sum", "terms": [[w, kernel_to_dict(k)] for w, k in kernel.terms]}
    data = {k: kernel_to_dict(v) if k == "base" else v for k, v in kernel._as_data().items()}
    return {"family": _family(kernel), **data}


def kernel_from_dict(description: dict[str, Any]) -> Kernel:
    if description["family"] == "sum":
        return Sum(tuple((w, kernel_from_dict(k)) for w, k in description["terms"]))
    data = {k: kernel_from_dict(v) if k == "base" else v for k, v in description.items()}
    return _FAMILIES[str(data.pop("family"))]._from_data(data)


def _family(kernel: Kernel) -> str:
    return next(name for name, kind in _FAMILIES.items() if isinstance(kernel, kind))


def _named(name: object, dimension: int) -> Kernel:
    if one_of("kernel", name, NAMED_KERNELS) == "bspline" and dimension != 2:
        return BSpline(stencil="laplacian")
    return NAMED_KERNELS[str(name)]


def _parse(text: str) -> ast.expr:
    """Parse the text as an expression, without running it."""
    try:
        if len(text) <= _LONGEST_TEXT:
            return ast.parse(text.strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        pass
    raise _unreadable(text)


def _build(node: ast.expr, dimension: int) -> Kernel:
    def argument(part: ast.expr) -> Any:
        if isinstance(part, ast.Call):
            return _build(part, dimension)
        if isinstance(part, ast.Name):
            return NAMED_KERNELS.get(part.id, part.id)
        return ast.literal_eval(part)

    if isinstance(node, ast.BinOp):
        return _combined(node, dimension)
    if isinstance(node, ast.Name):
        return _named(node.id, dimension)
    if not (isinstance(node, ast.Call) and isinstance(node.func, ast.Name)):
        raise _unreadable(ast.unparse(node))
    kind = _WRITABLE[one_of("A kernel with parameters", node.func.id, _WRITABLE)]
    try:
        named = {str(keyword.arg): argument(keyword.value) for keyword in node.keywords}
        given = inspect.signature(kind).bind(*map(argument, node.args), **named).arguments
    except InputError:
        raise
    except (TypeError, ValueError, RecursionError):
        takes = ", ".join(inspect.signature(kind).parameters)
        raise InputError(
            f"{ast.unparse(node)[:200]} is not a kernel: {node.func.id} takes {takes}, "
            "as plain numbers or words."
        ) from None
    if kind is BSpline and dimension != 2:
        given.setdefault("stencil", "laplacian")
    return kind(**given)


def _combined(node: ast.BinOp, dimension: int) -> Kernel:
    if isinstance(node.op, ast.Add):
        return _build(node.left, dimension) + _build(node.right, dimension)
    for weight, kernel in ((node.left, node.right), (node.right, node.left)):
        if isinstance(node.op, ast.Mult) and isinstance(weight, ast.Constant):
            return Sum(((cast(float, weight.value), _build(kernel, dimension)),))
    raise _unreadable(ast.unparse(node))


def _unreadable(text: str) -> InputError:
    return InputError(
        f"{text[:200]!r} is not a kernel. Write a name, or a family with its parameters such as "
        "sobolev(nu=2.5, scale=100). These may be added, and multiplied by positive numbers."
    )
