"""The entry point: it turns errors into words and an exit status."""

import gc
import json
import sys

from affineswarm.commands.stopping import stop_everything
from affineswarm.commands.terminal import say
from swarmbus.errors import SwarmError


def main() -> None:
    try:
        if sys.argv[1:] == ["stop"]:  # the argument parser takes as long to load as the rest of a stop does
            sys.exit(stop_everything())
        gc.set_threshold(100_000)  # start-up makes a million objects and no garbage; the default is 700
        from affineswarm.cli import app

        app(prog_name="affineswarm")
    except SwarmError as error:
        say(str(error), "red")
        if "--json" in sys.argv:
            refusal = {"outcome": "refused"} if error.exit_status == 1 else {}
            print(json.dumps(refusal | {"error": str(error)}))
        sys.exit(error.exit_status)
    except KeyboardInterrupt:
        sys.exit(130)
    finally:
        gc.freeze()  # spares the search for garbage at exit


if __name__ == "__main__":
    main()
