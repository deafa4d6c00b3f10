"""The command line, in this process."""

from click.testing import CliRunner

from rbfdask._cli.main import main


def run(line, status=0, **environment):
    result = CliRunner().invoke(main, line, env=environment, catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result
