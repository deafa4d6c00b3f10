"""Flags from the declarations of options, and the flags that say how a command is run."""

from collections.abc import Callable
from typing import Any, TypeVar

import click

from rbfdask._base.options import Option, nested_groups, options_of

Command = TypeVar("Command", bound=Callable[..., Any])
Decorator = Callable[[Any], Any]


def group(*options: Decorator) -> Callable[[Command], Command]:
    def decorate(command: Command) -> Command:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def flags_of(declarations: type, *only: str) -> Callable[[Command], Command]:
    """Make a flag of each option, or of ``only`` some. They give text, which is checked later."""
    groups = declarations, *nested_groups(declarations).values()
    return group(*(_flag(*pair) for own in groups for pair in options_of(own, *only).items()))


def _flag(name: str, declared: Option) -> Decorator:
    """A flag that is left out gives None, so that the declared default applies."""
    word, text = name.replace("_", "-"), declared.help
    if declared.otherwise or not (declared.is_switch or declared.default in (None, ())):
        text += f"  [default: {declared.otherwise or declared.default}]"
    if declared.is_switch:
        flag = f"--{word}" if declared.default is False else f"--{word}/--no-{word}"
        return click.option(flag, is_flag=True, default=None, help=text)
    kind = click.Choice(declared.choices) if declared.choices else str
    return click.option(f"--{word}", type=kind, metavar=declared.metavar, help=text)


def take(given: dict[str, Any], declarations: type) -> dict[str, Any]:
    """Remove the group's flags from ``given``, and return those that the user set."""
    groups = declarations, *nested_groups(declarations).values()
    taken = {name: given.pop(name, None) for own in groups for name in options_of(own)}
    return {name: value for name, value in taken.items() if value is not None}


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
