"""The entry point: it turns errors into words and an exit status."""

import gc
import json
import sys

from affineswarm.commands.terminal import say
from affineswarm.shadows import NEEDED, check_not_shadowed
from swarmbus.errors import InputError, SwarmError


def _check_packages(command: list[str]) -> None:
    """Nothing that a stop can do without may get in its way."""
    if command[:1] not in (["stop"], ["console"]):
        try:
            check_not_shadowed(*NEEDED, *["calibration"] * bool({"calibrate", "bench", "--as-placed"} & {*command}))
        except ImportError as error:
            raise InputError(str(error)) from None


def _run() -> None:
    _check_packages(sys.argv[1:])
    if sys.argv[1:] == ["stop"]:  # the argument parser takes as long to load as the rest of a stop does
        from affineswarm.commands.stopping import stop_everything

        sys.exit(stop_everything())
    gc.set_threshold(100_000)  # start-up makes a million objects and no garbage; the default is 700
    from affineswarm.cli import app

    app(prog_name="affineswarm")


def _print_error(answer: dict[str, str]) -> None:
    if "--json" in sys.argv:
        print(json.dumps(answer))


def main() -> None:
    try:
        _run()
    except SwarmError as error:
        say(str(error), "red")
        _print_error(({"outcome": "refused"} if error.exit_status == 1 else {}) | {"error": str(error)})
        sys.exit(error.exit_status)
    except SystemExit as ending:
        if bad_flag := getattr(ending.__context__, "format_message", None):  # the parser has said it already
            _print_error({"error": bad_flag()})
        raise
    except KeyboardInterrupt:
        sys.exit(130)
    finally:
        gc.freeze()  # spares the search for garbage at exit


if __name__ == "__main__":
    main()
