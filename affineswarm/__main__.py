"""The entry point: it runs a command, and turns an error into a message and an exit status."""

import gc
import json
import sys

from affineswarm.commands.terminal import say
from affineswarm.shadows import REQUIRED_PACKAGES, check_not_shadowed
from swarmbus.errors import InputError, SwarmError

# New objects between two runs of the garbage collector. Start-up makes a million objects and no garbage, so Python's
# default of 700 would only waste time.
_GC_THRESHOLD = 100_000
_INTERRUPTED = 130  # the exit status that shells use for Ctrl-C


def _check_packages(command: list[str]) -> None:
    """`stop` and `console` are not checked, because a package that they do not need must never prevent a stop."""
    if command[:1] in (["stop"], ["console"]):
        return
    needs_calibration = {"calibrate", "bench", "--as-placed"} & set(command)
    try:
        check_not_shadowed(*REQUIRED_PACKAGES, *(["calibration"] if needs_calibration else []))
    except ImportError as error:
        raise InputError(str(error)) from None


def _run() -> None:
    _check_packages(sys.argv[1:])
    if sys.argv[1:] == ["stop"]:  # the argument parser takes as long to load as the rest of a stop does
        from affineswarm.commands.stopping import stop_everything

        sys.exit(stop_everything())
    gc.set_threshold(_GC_THRESHOLD)
    from affineswarm.cli import app

    app(prog_name="affineswarm")


def _print_json_error(answer: dict[str, str]) -> None:
    if "--json" in sys.argv:
        print(json.dumps(answer))


def main() -> None:
    try:
        _run()
    except SwarmError as error:
        say(str(error), "red")
        _print_json_error(({"outcome": "refused"} if error.exit_status == 1 else {}) | {"error": str(error)})
        sys.exit(error.exit_status)
    except SystemExit as ending:
        if bad_flag := getattr(ending.__context__, "format_message", None):  # the parser has printed the message
            _print_json_error({"error": bad_flag()})
        raise
    except KeyboardInterrupt:
        sys.exit(_INTERRUPTED)
    finally:
        gc.freeze()  # so that Python does not search for garbage at exit


if __name__ == "__main__":
    main()
