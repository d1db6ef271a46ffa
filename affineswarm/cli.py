"""The command line. Commands import what they need when they run, so that `stop` starts fast."""

import typer

from affineswarm import __version__
from affineswarm.commands import calibrate, flying, operating, planning, reviewing, simulating

app = typer.Typer(
    help="Certified affine formation flight for indoor Crazyflie swarms. Start with `affineswarm demo`.",
    epilog="Exit status: 0 done; 1 flight refused, aborted or stopped; 2 bad input; 3 no safe plan.",
    no_args_is_help=True,
    context_settings={"help_option_names": ["-h", "--help"]},
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    flying.demo,
    planning.init,
    planning.plan,
    simulating.simulate,
    simulating.campaign,
    flying.check,
    flying.fly,
    flying.bench,
    operating.onboard,
    operating.console,
    operating.stop,
    operating.keys,
    reviewing.report,
    reviewing.replay,
):
    app.command()(command)
app.add_typer(calibrate.app, name="calibrate")


@app.callback(invoke_without_command=True)
def _options(version: bool = typer.Option(False, "--version", help="Print the version.")) -> None:
    if version:
        print(__version__)
        raise typer.Exit
