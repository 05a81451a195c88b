"""Each tutorial's commands run as they are printed, in one shell, and give the output that it shows."""

import os
import re
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from streamid_sim.testbed import free_ports
from support import ROOT

pytestmark = pytest.mark.slow

_NUMBER = re.compile(r"(?<![\w.])\d+(?:\.\d+)?|(?<=j)\d+\.\d+")
_END = "=== end of block ==="


def is_shown(line, output):
    """Return whether a line of the output has the same words, and numbers that are within a tenth."""

    def parts(text):
        return _NUMBER.sub("#", text).split(), list(map(float, _NUMBER.findall(text)))

    words, numbers = parts(line)
    return (words, pytest.approx(numbers, rel=0.1)) in map(parts, output.splitlines())


def run(script, folder):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"], "/usr/sbin"])
    environment = os.environ | {"PATH": path, "COLUMNS": "200", "no_proxy": "127.0.0.1"}
    with subprocess.Popen(
        ["bash", "-e", "-c", script],
        cwd=folder,
        env=environment,
        stdout=subprocess.PIPE,
        encoding="utf-8",
        start_new_session=True,
    ) as shell:
        try:
            output = shell.communicate(timeout=240)[0]
        finally:
            with suppress(ProcessLookupError):  # whatever a failed script has left in the background
                os.killpg(shell.pid, signal.SIGKILL)
    assert shell.returncode == 0, output
    return output


@pytest.mark.parametrize("page", sorted(ROOT.glob("docs/tutorials/*.md")), ids=lambda path: path.stem)
def test_the_commands_give_the_output_that_is_shown(page, tmp_path, tool, request):
    text = page.read_text(encoding="utf-8")
    if "mosquitto" in text:
        request.getfixturevalue("start_mosquitto"), tool("curl")
    ports = dict(zip(("18830", "19464"), free_ports(2), strict=True))
    text = re.sub("|".join(ports), lambda found: str(ports[found[0]]), text)
    commands, expected = [], []
    for language, body in re.findall(r"(?s)```(\w+)\n(.*?)```", text):
        if language == "toml":
            (tmp_path / body.split()[1]).write_text(body)
        elif language == "sh":
            commands.append(f"{body}echo {_END}\n")
        else:
            expected += [(len(commands) - 1, line) for line in body.splitlines() if line != "…"]
    outputs = run("trap 'kill $(jobs -p) 2> /dev/null || true' EXIT\n" + "".join(commands), tmp_path).split(
        _END
    )
    assert len(expected) > 4
    assert [line for block, line in expected if not is_shown(line, outputs[block])] == [], outputs

    report = tmp_path / "report.html"
    assert report.exists()
    if folder := os.environ.get("STREAMID_TEST_SHOTS"):
        options = "--headless", "--no-sandbox", "--hide-scrollbars", "--virtual-time-budget=5000"
        picture = f"--screenshot={folder}/{page.stem}.png", "--window-size=1320,1400"
        subprocess.run([tool("chromium"), *options, *picture, report.as_uri()], check=True)
