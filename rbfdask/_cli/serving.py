"""The operator's commands: running the job service, and its tokens."""

import json
from dataclasses import fields
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import click

from rbfdask._base.tables import plain_table
from rbfdask._cli import options
from rbfdask._cli.running import take_cluster
from rbfdask._service.access.tokens import ROLES, Tokens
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
    help="0 takes any free port.",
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
    help="How often to try a job again after a failure that may pass.",
)
@click.option(
    "--allow-url",
    "allowed_urls",
    multiple=True,
    metavar="PREFIX",
    help="Jobs may use URLs under this, such as s3://bucket/folder. Repeat it for more.",
)
@click.option(
    "--allow-webhook",
    "allowed_webhooks",
    multiple=True,
    metavar="PREFIX",
    help="Jobs' ends may be reported under this, such as https://host/hooks. Repeat it for more.",
)
@click.option(
    "--shared-folder",
    "shared_folders",
    multiple=True,
    metavar="PATH",
    help="Every sender may add to this folder, and wildcards there match all their files. "
    "Repeat it for more.",
)
@click.option(
    "--worker-group",
    metavar="GROUP",
    help="Let this group read uploads, for workers that run under another account.",
)
@click.option(
    "--keep-days",
    type=click.FloatRange(min=0),
    metavar="DAYS",
    help="Forget jobs that ended so long ago. Their files stay.  [default: keep all]",
)
@click.option(
    "--spare-bytes",
    type=click.IntRange(min=0),
    default=ServiceSettings.spare_bytes,
    show_default=True,
    metavar="N",
    help="An upload must leave so much of the disk free.",
)
@click.option("--https-certificate", "certificate", metavar="FILE", help="The certificate, in PEM.")
@click.option(
    "--https-key",
    "key",
    metavar="FILE",
    help="The private key, unless the certificate's file has it.",
)
@click.option(
    "--trust-network", is_flag=True, help="Allow a --scheduler off loopback without mutual TLS."
)
@click.option("--dashboard/--no-dashboard", default=True, help="Serve Dask's dashboard.")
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


_root_option = click.option(
    "--root", type=Path, required=True, metavar="DIR", help="The service's root."
)


@click.group()
def tokens() -> None:
    """Add, list and revoke a service's named tokens, whether or not it is running."""


@tokens.command("add")
@click.argument("name")
@click.option(
    "--role",
    type=click.Choice(ROLES),
    required=True,
    help="Each role adds to the last: look and download; send files and jobs; change others'.",
)
@_root_option
def add_token(name: str, role: str, root: Path) -> None:
    """Add a token and print it. It is not stored, so it cannot be shown again."""
    click.echo(Tokens(root).add(name, role))


@tokens.command("list")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@_root_option
def list_tokens(as_json: bool, root: Path) -> None:
    """List the tokens' names and roles."""
    found = [
        each
        | {"created_at": datetime.fromtimestamp(each["created_at"], UTC).isoformat("T", "seconds")}
        for each in Tokens(root).listed()
    ]
    rows = [list(each.values()) for each in found]
    click.echo(json.dumps(found) if as_json else plain_table(["name", "role", "added"], rows, 3))


@tokens.command("revoke")
@click.argument("name")
@_root_option
def revoke_token(name: str, root: Path) -> None:
    """Revoke a token. Its jobs continue, and its schedules' runs are skipped."""
    Tokens(root).revoke(name)
