"""Running the sections of a benchmark, and judging what they measure."""

import sys
from collections.abc import Callable, Iterator, Sequence

# What was measured, its value, and the most that is allowed.
Targets = Iterator[tuple[str, float, float]]
Section = Callable[[], Targets]


def run_sections(usual: Sequence[Section], usage: str, on_request: Sequence[Section] = ()) -> None:
    """Run those named on the command line, or else the usual ones. Exit with 1 on any miss."""
    sections = {each.__name__: each for each in (*usual, *on_request)}
    if not set(sys.argv[1:]) <= set(sections):
        sys.exit(usage)
    sys.stdout.reconfigure(line_buffering=True)
    chosen = [sections[name] for name in sys.argv[1:]] or usual
    results = [target for section in chosen for target in section()]
    print()
    for label, value, most in results:
        verdict = "met" if value <= most else "MISSED"
        print(f"{verdict:<6} {label}: {value:.3g} (at most {most:.3g})")
    sys.exit(int(not all(value <= most for _, value, most in results)))
