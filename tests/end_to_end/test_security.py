"""TLS, passwords and client certificates, against Mosquitto."""

import subprocess
import tempfile
from pathlib import Path

import pytest
import trustme

from daemon_support import send, settings, settled
from streamid_sim.files import write_config
from streamid_sim.monitor import wait_until
from streamid_sim.testbed import free_ports, running_daemon
from support import command

pytestmark = pytest.mark.slow

SECRET = "päss word#1"


@pytest.fixture(scope="module")
def folder(tool):
    """Not pytest's, which Mosquitto cannot read once it has given up root."""
    with tempfile.TemporaryDirectory() as name:
        (folder := Path(name)).chmod(0o755)
        ours, other = trustme.CA(), trustme.CA()
        ours.cert_pem.write_to_path(folder / "ca.pem")
        other.cert_pem.write_to_path(folder / "other-ca.pem")
        for file, authority, name in (
            ("broker", ours, "127.0.0.1"),
            ("client", ours, "north"),
            ("stranger", other, "north"),
        ):
            issued = authority.issue_cert(name)
            issued.cert_chain_pems[0].write_to_path(folder / f"{file}.pem")
            issued.private_key_pem.write_to_path(folder / f"{file}.key")
        subprocess.run([tool("mosquitto_passwd"), "-c", "-b", folder / "users", "north", SECRET], check=True)
        (folder / "users").chmod(0o644)
        (folder / "password").write_text(f"{SECRET} \r\n \r\n", encoding="utf-8-sig")
        (folder / "wrong").write_text(f"not {SECRET}", encoding="utf-8")
        yield folder


@pytest.fixture(scope="module")
def port(folder, start_mosquitto):
    (port,) = free_ports(1)
    secured = f"""allow_anonymous false
password_file {folder}/users
cafile {folder}/ca.pem
certfile {folder}/broker.pem
keyfile {folder}/broker.key
require_certificate true"""
    with start_mosquitto(port, secured):
        yield port


def mqtt(folder, **changes):
    files = {
        "ca_file": "ca.pem",
        "cert_file": "client.pem",
        "key_file": "client.key",
        "password_file": "password",
    }
    keys = {"username": "north"} | files | changes
    return {
        key: str(folder / value) if key.endswith("_file") else value for key, value in keys.items() if value
    }


@pytest.mark.parametrize("from_file", [True, False])
def test_frames_and_estimates_pass_over_tls(folder, port, from_file, monkeypatch):
    if not from_file:
        monkeypatch.setenv("STREAMID_MQTT_PASSWORD", SECRET)
    secured = settings() | {"mqtt": mqtt(folder, password_file="password" if from_file else None)}
    with running_daemon(secured, port) as testbed:
        send(testbed, 0, 3)
        assert settled(testbed).window.samples == 2
        assert SECRET not in testbed.log + testbed.monitor.get("/metrics")[1].decode()


def test_a_password_is_read_again_at_each_connection(folder, port, tmp_path):
    (password := tmp_path / "password").write_text(f"not {SECRET}", encoding="utf-8")
    with running_daemon(settings() | {"mqtt": mqtt(folder, password_file=password)}, port) as testbed:
        wait_until(lambda: "refuses the connection: Not authorized" in testbed.log, "the refusal")
        password.write_text(SECRET, encoding="utf-8")
        wait_until(lambda: testbed.monitor.answers("/readyz"), "the daemon to subscribe")
        assert SECRET not in testbed.log


@pytest.mark.parametrize(
    ("changes", "status", "message"),
    [
        ({"ca_file": "other-ca.pem"}, 1, "certificate verify failed"),
        ({"ca_file": None}, 1, "certificate verify failed"),
        ({"host": "localhost"}, 1, "Hostname mismatch"),
        ({"cert_file": "stranger.pem", "key_file": "stranger.key"}, 1, "another certificate"),
        ({"cert_file": None, "key_file": None, "ca_file": None}, 1, "It may want TLS"),
        ({"password_file": "wrong"}, 1, "Not authorized"),
        ({"password_file": "absent"}, 2, "mqtt.password_file"),
        ({"ca_file": "password"}, 2, "mqtt.ca_file"),
        ({"key_file": "stranger.key"}, 2, "mqtt.cert_file"),
        ({"password": SECRET}, 2, "did you mean 'password_file'"),
    ],
    ids=str,
)
def test_wrong_credentials_are_explained_without_the_secret(folder, port, tmp_path, changes, status, message):
    write_config(tmp_path / "config.toml", settings() | {"mqtt": mqtt(folder, port=port, **changes)})
    done = command("streamid", "check", cwd=tmp_path)
    assert (done.returncode, message in done.stdout + done.stderr) == (status, True), done
    assert SECRET not in done.stdout + done.stderr
    assert "Traceback" not in done.stderr
