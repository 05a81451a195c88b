"""Installs exactly what the container image does, and starts the daemon on each kind of records with it.

No container is built, since that needs privileges. Run it with the Python of the project's environment.
"""

import re
import shutil
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import pandapower
import pandapower.networks
import tomli_w

from streamid_sim.circuits.town import write_town
from streamid_sim.monitor import Monitor, wait_until
from streamid_sim.testbed import free_ports, running

ROOT = Path(__file__).parents[1]


def install(folder: Path) -> Path:
    """Follow the first stage of the Containerfile inside the folder, and return the installed command."""
    stage = (ROOT / "deploy/Containerfile").read_text().split("FROM ")[1]
    stage = re.sub(r"(?<=[ '])/(?=source|opt)", f"{folder}/", stage)
    (folder / "source").mkdir()
    for *names, target in (line.split() for line in re.findall(r"(?m)^COPY (.+)", stage)):
        for path in (ROOT / name for name in names):
            (shutil.copytree if path.is_dir() else shutil.copy)(path, target)
    for command in re.findall(r"(?m)^RUN (.+)", stage):
        command = command.replace("python ", f"{sys.executable} ", 1)
        subprocess.run(command, shell=True, check=True, stdout=subprocess.DEVNULL)
    return folder / "opt/streamid/bin/streamid"


def start(program: Path, records: Path, buses: list[str], phases: int) -> None:
    """Raise an error unless the daemon comes up on these records."""
    http, broker = free_ports(2)
    tables = {
        "feeder": {"name": "image", "phases": phases},
        "meter": [{"name": bus, "bus": bus, "toward": other} for bus, other in (buses, buses[::-1])],
        "records": {"file": str(records)},
        "mqtt": {"port": broker},
        "http": {"listen": f"127.0.0.1:{http}"},
        "state": {"directory": f"{records}.state"},
    }
    (config := records.with_suffix(".toml")).write_text(tomli_w.dumps(tables))
    with running([str(program), "run", "-c", str(config)]) as daemon:
        monitor = Monitor(("127.0.0.1", http))
        wait_until(lambda: daemon.poll() is not None or monitor.answers("/healthz"), "the daemon", 300)
        if daemon.poll() is not None:
            sys.exit(f"With {records.name}, the image's daemon ended with status {daemon.returncode}")


with TemporaryDirectory() as name:
    program = install(folder := Path(name))
    start(program, write_town(folder / "town.dss"), ["sub", "t1"], 3)
    pandapower.to_json(pandapower.networks.case33bw(), str(folder / "grid.json"))
    start(program, folder / "grid.json", ["0", "1"], 1)
print("The image's installation starts the daemon on OpenDSS and pandapower records.")
