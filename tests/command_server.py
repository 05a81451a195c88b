"""Runs `streamid` and `streamid-sim` for the tests, each in a fork of a process that has imported them.

A new interpreter would take seconds for its imports, some hundred times. Each line of standard input asks for
one command, and is answered by its exit status.
"""

import json
import os
import signal
import sys
import traceback
from importlib import import_module
from importlib.metadata import entry_points

from streamid.averaging.averager import compile_kernels

PRELOADED = (
    "streamid.offline",
    "streamid.records.loading",
    "streamid.outputs.page.render",
    "streamid_sim.cli",
    "pandapower.networks",
)
SECONDS = 300


def run(main, arguments, folder, outputs):
    """In the child. It ends as a script does, without this server's loop."""
    os.chdir(folder)
    signal.alarm(SECONDS)
    for number, path in enumerate([os.devnull, *outputs]):
        os.dup2(os.open(path, os.O_RDWR), number)
    sys.argv = arguments
    try:
        main()
    except SystemExit:
        raise
    except BaseException:
        traceback.print_exc()
        sys.exit(1)
    sys.exit()


if __name__ == "__main__":
    programs = {
        point.name: point.load()
        for point in entry_points(group="console_scripts")
        if "streamid" in point.name
    }
    for name in PRELOADED:
        import_module(name)
    compile_kernels()
    answers = os.dup(1)
    for line in sys.stdin:
        arguments, folder, outputs = json.loads(line)
        if not (child := os.fork()):
            run(programs[arguments[0]], arguments, folder, outputs)
        os.write(answers, b"%d\n" % os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
