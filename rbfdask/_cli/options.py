"""Flags from the declarations of options, and the flags that say how a command is run."""

from collections.abc import Callable
from typing import Any, TypeVar

import click

from rbfdask._analysis.options import FoldOptions
from rbfdask._base.option_kinds import Kind
from rbfdask._base.options import Option, options_of
from rbfdask._fit.options import ConstraintOptions, FileFitOptions, FitOptions
from rbfdask._io.options import InputOptions, ReadOptions
from rbfdask._jobs.options import OutputOptions
from rbfdask._model.grid.options import LayerOptions, NodeOptions

Command = TypeVar("Command", bound=Callable[..., Any])
Decorator = Callable[[Any], Any]


class Parsed(click.ParamType):
    name = "text"

    def __init__(self, kind: Kind) -> None:
        self._kind = kind

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            return self._kind.parse(value) if isinstance(value, str) else value
        except ValueError:
            self.fail(f"{value!r} is not {self._kind.expected}.", param, ctx)


def group(*options: Decorator) -> Callable[[Command], Command]:
    def decorate(command: Command) -> Command:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def flags_of(declarations: type, *only: str) -> Callable[[Command], Command]:
    return group(*(_flag(name, each) for name, each in options_of(declarations, *only).items()))


def _flag(name: str, declared: Option) -> Decorator:
    """A flag that is left out gives None, so that the declared default applies."""
    word, kind, text = name.replace("_", "-"), declared.kind, declared.help
    if shown := declared.otherwise or declared.default:
        text += f"  [default: {shown}]"
    elif declared.default == 0 and kind.in_jobs is not bool:
        text += "  [default: 0]"
    if kind.in_jobs is bool:
        flag = f"--{word}" if declared.default is False else f"--{word}/--no-{word}"
        return click.option(flag, is_flag=True, default=None, help=text)
    parsed = click.Choice(kind.choices) if kind.choices else Parsed(kind)
    return click.option(
        f"--{word}", type=parsed, metavar=declared.metavar or kind.metavar, help=text
    )


input_options = flags_of(InputOptions)
fit_options = group(flags_of(ReadOptions), flags_of(FitOptions), flags_of(FileFitOptions))
constraint_options = flags_of(ConstraintOptions)
grid_options = group(flags_of(NodeOptions), flags_of(LayerOptions))
fold_options = flags_of(FoldOptions)
overwrite_option = flags_of(OutputOptions, "overwrite")
output_options = flags_of(OutputOptions)

json_option = click.option(
    "--json", "as_json", is_flag=True, help="Print the report alone, as JSON, on standard output."
)
quiet_option = click.option("--quiet", "-q", is_flag=True, help="Show only warnings and errors.")
memory_limit_option = click.option(
    "--memory-limit", metavar="2GB", help="The memory of each of the --workers."
)
cluster_options = group(
    click.option("--scheduler", metavar="ADDRESS", help="Run on this Dask cluster."),
    click.option(
        "--workers",
        type=click.IntRange(min=1),
        metavar="N",
        help="Run on N local worker processes.  [default: threads in this process]",
    ),
    memory_limit_option,
)
run_options = group(
    cluster_options,
    click.option("--dry-run", is_flag=True, help="Print the plan, and do nothing else."),
    quiet_option,
    json_option,
)
