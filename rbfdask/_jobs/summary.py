"""What a fit chose and found, in lines for a person."""

from typing import Any

import numpy as np

from rbfdask._base.report import Report


def model_lines(report: Report) -> list[str]:
    lines = []
    if report.choice:
        lines.append(f"Chosen: {report.choice}")
    if report.validated_error is not None:
        lines.append(f"Validated error: {_listed(report.validated_error, 3)} rms, across gaps")
    for name, slope in report.covariates.items():
        lines.append(f"Covariate {name}: {_listed(slope, 5)} for each unit")
    if report.outliers:
        lines.append(f"Blunders left out: {report.outliers:,}")
    if flags := _repeating_flags(report):
        lines.append(f"To repeat this fit: {' '.join(flags)}")
    return lines


def _repeating_flags(report: Report) -> list[str]:
    flags = []
    if report.kernel:
        flags.append(f'--kernel "{report.kernel}" --variance local')
        if report.smoothing is not None:
            flags.append(f"--smoothing {report.smoothing:g}")
    if report.anisotropy:
        flags.append(f"--anisotropy {_listed(report.anisotropy, 6).replace(' ', '')}")
    return flags


def _listed(numbers: Any, digits: int) -> str:
    return ", ".join(f"{number:.{digits}g}" for number in np.ravel(numbers))
