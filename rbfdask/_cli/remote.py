"""The commands that talk to a job service: submit, jobs and schedules."""

import functools
import itertools
import json
from collections.abc import Callable
from datetime import datetime
from typing import TYPE_CHECKING, Any

import click

from rbfdask._base.tables import plain_table
from rbfdask._cli import options

if TYPE_CHECKING:
    from rbfdask._service.client import ServiceClient

Status = dict[str, Any]

_id_argument = click.argument("id")
_json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
_webhook_option = click.option("--webhook", metavar="URL", help="Tell this URL when a job ends.")
_timeout_option = click.option(
    "--timeout",
    type=click.FloatRange(min=0),
    metavar="SECONDS",
    help="Stop waiting after this long. The job goes on.",
)


def _with_client(command: Callable[..., None]) -> Callable[..., None]:
    @click.option(
        "--url", help="The service's URL.  [default: RBFDASK_URL, or http://127.0.0.1:8750]"
    )
    @click.option(
        "--root", metavar="DIR", help="The service's root, which holds its URL and token."
    )
    @click.option("--ca-file", metavar="FILE", help="The authority to trust for HTTPS.")
    @functools.wraps(command)
    def connected(url: str | None, root: str | None, ca_file: str | None, **given: Any) -> None:
        from rbfdask._service.client import ServiceClient

        with ServiceClient(url, root=root, ca_file=ca_file) as client:
            command(client, **given)

    return connected


@click.command()
@click.argument("job_file", metavar="JOB.yaml")
@click.option("--wait", is_flag=True, help="Wait for the job, and exit with 1 unless it succeeds.")
@_timeout_option
@click.option("--key", help="Submitting again with the same key adds no second job.")
@click.option(
    "--upload",
    "uploads",
    multiple=True,
    metavar="FILE[=PATH]",
    help="First send this file or folder. Repeat it for more.",
)
@click.option(
    "--download",
    "downloads",
    multiple=True,
    metavar="FILE",
    help="Wait, and fetch the output to this file, or all the outputs to this folder.",
)
@click.option("--overwrite", is_flag=True, help="Let uploads and downloads replace files.")
@_webhook_option
@options.quiet_option
@_json_option
@_with_client
def submit(
    client: "ServiceClient",
    job_file: str,
    wait: bool,
    key: str | None,
    uploads: tuple[str, ...],
    downloads: tuple[str, ...],
    overwrite: bool,
    webhook: str | None,
    **waiting: Any,
) -> None:
    """Queue a job file, and print the job's id. Its paths start at the service's root."""
    from rbfdask._base.documents import read_document
    from rbfdask._cli.moving import fetch_outputs, plan_downloads, send_inputs

    job = read_document(job_file)
    wanted = plan_downloads(job, downloads, overwrite)
    send_inputs(client, job, uploads, overwrite, waiting["quiet"])
    status = client.submit(job_file, key, webhook=webhook)
    if not waiting["as_json"]:
        click.echo(status["id"])
    if wait or downloads:
        _wait(client, status["id"], **waiting)
        fetch_outputs(client, wanted, overwrite, waiting["quiet"])
    elif waiting["as_json"]:
        click.echo(json.dumps(status))


@click.group()
def jobs() -> None:
    """List, show, wait for and cancel a service's jobs."""


@jobs.command("list")
@click.option(
    "--state", type=click.Choice(["queued", "running", "succeeded", "failed", "cancelled"])
)
@click.option("--limit", type=click.IntRange(min=1), default=50, show_default=True)
@_json_option
@_with_client
def list_jobs(client: "ServiceClient", state: str | None, limit: int, as_json: bool) -> None:
    """List jobs, the newest first."""
    found = list(itertools.islice(client.jobs(state), limit))
    rows = [
        [
            s["id"],
            s["job"]["kind"],
            _progress(s),
            _local(s["created_at"]),
            s["job"]["output"],
            s.get("sender", ""),
        ]
        for s in found
    ]
    _table(
        found if as_json else None, ["id", "kind", "state", "submitted", "output", "sender"], rows
    )


@jobs.command("show")
@_id_argument
@_json_option
@_with_client
def show_job(client: "ServiceClient", id: str, as_json: bool) -> None:
    """Show a job's state, report and error."""
    _show(client.job(id), as_json)


@jobs.command("wait")
@_id_argument
@_timeout_option
@options.quiet_option
@_json_option
@_with_client
def wait_for_job(client: "ServiceClient", id: str, **waiting: Any) -> None:
    """Wait until a job has finished. Exit with 1 unless it succeeds."""
    _wait(client, id, **waiting)


@jobs.command("cancel")
@_id_argument
@_with_client
def cancel_job(client: "ServiceClient", id: str) -> None:
    """Cancel a job, and wait until it has released the workers."""
    client.cancel(id)
    if (state := client.wait(id)["state"]) != "cancelled":
        raise click.ClickException(f"The job {state} before it could be cancelled.")


@click.group()
def schedules() -> None:
    """Add, list, pause, run and delete a service's schedules."""


@schedules.command("add")
@click.argument("job_file", metavar="JOB.yaml")
@click.option("--cron", required=True, metavar="'0 2 * * *'")
@click.option("--timezone", default="UTC", show_default=True)
@click.option(
    "--missed",
    type=click.Choice(["latest", "skip"]),
    default="latest",
    show_default=True,
    help="Of the runs that came due while the service was down, make the latest, or none.",
)
@click.option(
    "--overlap",
    type=click.Choice(["skip", "queue"]),
    default="skip",
    show_default=True,
    help="What becomes of a run while the last is unfinished.",
)
@click.option("--paused", is_flag=True)
@_webhook_option
@_json_option
@_with_client
def add_schedule(
    client: "ServiceClient", job_file: str, cron: str, as_json: bool, **given: Any
) -> None:
    """Repeat a job file, and print the schedule's id. Its paths may have {date} and {time}."""
    status = client.add_schedule(
        cron, job_file, **{k: v for k, v in given.items() if v is not None}
    )
    click.echo(json.dumps(status) if as_json else status["id"])


@schedules.command("list")
@_json_option
@_with_client
def list_schedules(client: "ServiceClient", as_json: bool) -> None:
    """List schedules, the newest first."""
    found = list(client.schedules())
    rows = [
        [
            s["id"],
            s["cron"],
            s["timezone"],
            _local(s["next_run"]) or "paused",
            s["job"]["output"],
            _last_run(s),
        ]
        for s in found
    ]
    heads = ["id", "cron", "time zone", "next run", "output", "last job"]
    _table(found if as_json else None, heads, rows)


@schedules.command("show")
@_id_argument
@_json_option
@_with_client
def show_schedule(client: "ServiceClient", id: str, as_json: bool) -> None:
    """Show a schedule, and what became of its last run."""
    _show(client.schedule(id), as_json)


@schedules.command("pause")
@_id_argument
@_with_client
def pause_schedule(client: "ServiceClient", id: str) -> None:
    """Pause a schedule. It makes no runs until it is resumed."""
    client.pause_schedule(id)


@schedules.command("resume")
@_id_argument
@_with_client
def resume_schedule(client: "ServiceClient", id: str) -> None:
    """Resume a paused schedule from its next time."""
    client.resume_schedule(id)


@schedules.command("run")
@_id_argument
@_with_client
def run_schedule(client: "ServiceClient", id: str) -> None:
    """Queue a schedule's job now, and print that job's id."""
    click.echo(client.run_schedule(id)["id"])


@schedules.command("delete")
@_id_argument
@_with_client
def delete_schedule(client: "ServiceClient", id: str) -> None:
    """Delete a schedule. Its jobs and their outputs stay."""
    client.delete_schedule(id)


def _wait(
    client: "ServiceClient", id: str, timeout: float | None, quiet: bool, as_json: bool
) -> None:
    said = None
    try:
        for status in client.watch(id, timeout):
            now = status["stage"] if status["state"] == "running" else status["state"]
            if now and now != said and not quiet:
                click.echo(said := now, err=True)
    except KeyboardInterrupt:
        raise click.ClickException(f"Stopped waiting. The job {id} goes on.") from None
    for warning in status["warnings"]:
        click.echo(f"Warning: {_printable(warning)}", err=True)
    if as_json:
        click.echo(json.dumps(status))
    if status["state"] != "succeeded":
        is_failed = status["state"] == "failed"
        raise click.ClickException(
            _printable(status["error"]) if is_failed else "It was cancelled."
        )


def _show(status: Status, as_json: bool) -> None:
    if as_json:
        click.echo(json.dumps(status))
        return
    facts = status | (status.get("report") or {}) | {"job": json.dumps(status["job"])}
    for key, value in facts.items():
        if key not in ("report", "residual_history") and value is not None and value is not False:
            for line in value if isinstance(value, list) else [value]:
                click.echo(f"{key.replace('_', ' '):<18} {_printable(str(line))}")


def _table(as_data: list[Status] | None, heads: list[str], rows: list[list[str]]) -> None:
    if as_data is None:
        click.echo(plain_table(heads, [list(map(_printable, row)) for row in rows], len(heads)))
    else:
        click.echo(json.dumps(as_data))


def _progress(status: Status) -> str:
    if status["state"] != "running" or not status["stage"]:
        return status["state"]
    share = "" if status["progress"] is None else f" {status['progress']:.0%}"
    return f"running: {status['stage']}{share}"


def _last_run(schedule: Status) -> str:
    state, failures = schedule.get("last_state") or "none", schedule.get("failures_in_a_row")
    return f"{state}; failures in a row: {failures}" if failures else state


def _local(moment: str | None) -> str:
    return f"{datetime.fromisoformat(moment).astimezone():%Y-%m-%d %H:%M:%S}" if moment else ""


def _printable(text: str) -> str:
    """Replace control characters, so that another user's text cannot drive the terminal."""
    return "".join(character if character.isprintable() else "?" for character in text)
