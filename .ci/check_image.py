"""Installs exactly what the container image does, and runs its daemon with each kind of records.

No container is built, since that needs privileges. Run it with the Python of the project's environment.
"""

import re
import shutil
import subprocess
import sys
import tomllib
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


def estimate(program: Path, network: Path) -> None:
    """Raise an error unless the daemon makes an estimate from an hour of this network, with it as records."""
    recording, config = network.with_suffix(".csv"), network.with_suffix(".toml")
    meters = ["--line-meters", "4"] * (network.suffix == ".dss")
    simulate = sys.executable, "-m", "streamid_sim", "simulate", network, "--hours", "1", *meters
    subprocess.run([*simulate, "-o", recording], check=True)
    http, broker = free_ports(2)
    tables = tomllib.loads(config.read_text()) | {
        "records": {"file": str(network)},
        "mqtt": {"port": broker},
        "http": {"listen": f"127.0.0.1:{http}"},
        "state": {"directory": f"{network}.state"},
    }
    config.write_text(tomli_w.dumps(tables))
    subprocess.run([program, "import", recording, "-c", config], check=True)
    with running([str(program), "run", "-c", str(config)]) as daemon:
        monitor = Monitor(("127.0.0.1", http))
        wait_until(lambda: daemon.poll() is not None or monitor.answers("/estimate"), "an estimate", 300)
        if daemon.poll() is not None:
            sys.exit(f"With {network.name}, the image's daemon ended with status {daemon.returncode}")


with TemporaryDirectory() as name:
    program = install(folder := Path(name))
    estimate(program, write_town(folder / "town.dss"))
    pandapower.to_json(pandapower.networks.case33bw(), str(folder / "grid.json"))
    estimate(program, folder / "grid.json")
print("The image's installation makes estimates with OpenDSS and pandapower records.")
