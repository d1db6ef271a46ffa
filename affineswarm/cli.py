"""The command line. Commands import what they need when they run, so that `stop` starts fast."""

import typer

from affineswarm import __version__
from affineswarm.commands import calibrate, flying, operating, planning, simulating

app = typer.Typer(
    help="Certified affine formation flight for indoor Crazyflie swarms. Start with `affineswarm demo`.",
    epilog="Exit status: 0 done; 1 flight refused, aborted or stopped; 2 bad input; 3 no safe plan.",
    no_args_is_help=True,
    add_completion=False,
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
    planning.report,
):
    app.command()(command)
app.add_typer(calibrate.app, name="calibrate")


@app.callback(invoke_without_command=True)
def _options(version: bool = typer.Option(False, "--version", help="Print the version.")) -> None:
    if version:
        print(__version__)
        raise typer.Exit
