"""The commands. The heavy libraries are imported only once there is work to do."""

from typing import Any

import click

from rbfdask._base.errors import InputError, RBFDaskError, marked_text
from rbfdask._base.version import __version__
from rbfdask._cli import inspecting, remote, running, serving
from rbfdask._cli.reporting import in_flags


class _BadInput(click.ClickException):
    exit_code = 2


class _Commands(click.Group):
    """Turns the errors that we foresee into a message and an exit status."""

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except (RBFDaskError, OSError) as error:
            if isinstance(error, BrokenPipeError):
                raise
            failure = _BadInput if isinstance(error, InputError) else click.ClickException
            raise failure(in_flags(marked_text(error), ctx)) from error
        except MemoryError as error:
            raise click.ClickException(
                "Out of memory. Use --workers, which can spill to disk, or a larger machine."
            ) from error
        except KeyboardInterrupt:
            raise click.ClickException("Stopped. Run the same command again to continue.") from None


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="rbfdask")
def main() -> None:
    """Interpolate scattered data exactly with radial basis functions.

    The exit status is 0 when done, 2 for bad input or usage, and 1 for any other failure.
    """


for _command in (
    running.map_command,
    running.grid,
    running.fit,
    running.evaluate,
    running.contour,
    running.total,
    running.run,
    inspecting.validate,
    inspecting.compare,
    inspecting.info,
    inspecting.plot,
    serving.serve,
    serving.tokens,
    remote.submit,
    remote.jobs,
    remote.schedules,
):
    main.add_command(_command)
