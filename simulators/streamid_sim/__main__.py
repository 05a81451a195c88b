"""The entry point, which is installed even where the simulator's dependencies are not."""

import sys


def main() -> None:
    try:
        from streamid_sim import cli

        cli.main()
    except ModuleNotFoundError as error:
        sys.exit(f"streamid-sim needs {error.name}: install streamid with the extra [sim]")


if __name__ == "__main__":
    main()
