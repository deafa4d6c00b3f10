"""The command that runs the job service."""

from dataclasses import fields
from pathlib import Path
from typing import Any

import click

from rbfdask._cli import options
from rbfdask._cli.running import take_cluster
from rbfdask._service.settings import DEFAULT_PORT, Limits, ServiceSettings

_limit_options = options.group(
    *(
        click.option(
            f"--max-{limit.name.replace('_', '-')}",
            limit.name,
            type=click.IntRange(min=1),
            default=limit.default,
            metavar="N",
            help=f"{limit.metadata['help']}  [default: {limit.default}]",
        )
        for limit in fields(Limits)
    )
)


@click.command()
@click.option(
    "--root",
    type=Path,
    required=True,
    metavar="DIR",
    help="Every path of a job is under this folder.",
)
@click.option("--host", default="127.0.0.1", show_default=True)
@click.option(
    "--port",
    type=click.IntRange(0, 65535),
    default=DEFAULT_PORT,
    show_default=True,
    help="0 takes any that is free.",
)
@click.option("--scheduler", metavar="ADDRESS", help="Attach to this Dask cluster.")
@click.option(
    "--workers",
    type=click.IntRange(min=1),
    metavar="N",
    help="Start a scheduler and N local workers.  [default: 2, sharing the cores]",
)
@options.memory_limit_option
@click.option(
    "--concurrency",
    type=click.IntRange(1, 64),
    default=ServiceSettings.concurrency,
    show_default=True,
    help="Jobs that run at once.",
)
@click.option(
    "--retries",
    type=click.IntRange(0, 100),
    default=ServiceSettings.retries,
    show_default=True,
    help="After a failure that may pass.",
)
@click.option(
    "--allow-url",
    "allowed_urls",
    multiple=True,
    metavar="PREFIX",
    help="Jobs may use URLs under this, such as s3://bucket/folder. Repeat it for more.",
)
@click.option("--https-certificate", "certificate", metavar="FILE", help="In PEM.")
@click.option("--https-key", "key", metavar="FILE", help="Unless the certificate's file has it.")
@click.option(
    "--trust-network", is_flag=True, help="Allow a --scheduler off loopback without mutual TLS."
)
@click.option(
    "--dashboard/--no-dashboard", default=True, help="Whether the local scheduler serves Dask's."
)
@_limit_options
def serve(dashboard: bool, trust_network: bool, **given: Any) -> None:
    """Run the job service, with its API and its web page.

    The token is RBFDASK_TOKEN, or else is generated and left in DIR/.rbfdask/token.
    """
    from rbfdask._service import serving

    def take(kind: Any) -> Any:
        return kind(**{field.name: given.pop(field.name) for field in fields(kind)})

    cluster, listening, limits = take_cluster(given), take(serving.Listening), take(Limits)
    settings = ServiceSettings(limits=limits, **given)
    serving.serve(settings, listening, cluster, dashboard, trust_network)
