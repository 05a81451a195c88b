import numpy as np
import pytest

from streamid.config.loading import for_recording, load_config, parse_config
from streamid.config.schema import Config
from streamid.config.sensors import Channels
from streamid.errors import InputError
from support import ROOT, config_for

MINIMAL = '[feeder]\nname = "Süd"\n[[bus]]\nname = "a"\n[[bus]]\nname = "b"\n'


def faults(tmp_path, text):
    (path := tmp_path / "site.toml").write_text(text, encoding="utf-8")
    with pytest.raises(InputError) as caught:
        load_config(path, daemon=True)
    lines = str(caught.value).splitlines()
    assert all(line.startswith(f"{path}: ") for line in lines)
    return [line.removeprefix(f"{path}: ") for line in lines]


def test_the_example_loads_and_shows_the_defaults():
    config = load_config(ROOT / "config.toml", daemon=True)
    assert config.bus_names == ("650", "632", "671")
    for key in "average_seconds", "wait_seconds", "length_hours":
        assert getattr(config.window, key) == getattr(Config().window, key)
    for table in ("estimator", "mqtt", "http"):
        assert getattr(config, table) == getattr(Config(), table)


def test_all_faults_come_together_with_their_keys(tmp_path):
    text = (
        MINIMAL + "rated_current = -1\n[window]\nwait_second = 3\nlength_hours = 'week'\n[mqtt]\nport = 0\n"
    )
    found = faults(tmp_path, text)
    keys = ["bus[2].rated_current", "window.wait_second", "window.length_hours", "mqtt.port"]
    assert [fault.split(":")[0] for fault in found] == keys
    assert "did you mean 'wait_seconds'?" in found[1]


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ("", "feeder.name: is required"),
        ("[feeder\n", "not valid TOML"),
        (MINIMAL + '[[bus]]\nname = "a"\n', "bus.name: 'a' is the name of 2 buses"),
        (MINIMAL + "[[bus]]\nname = 650\n", "bus[3].name: 650 is not allowed: expected text in quotes"),
        (MINIMAL + "[[bus]]\n", "bus[3].name: is required"),
        (MINIMAL + "current_direction = 'out'\n", "bus[2].current_direction: 'out' is not allowed"),
        (MINIMAL + "[window]\nlength_hours = inf\n", "window.length_hours: inf is not allowed"),
        (MINIMAL + "[window]\nwait_seconds = nan\n", "window.wait_seconds: nan is not allowed"),
        (MINIMAL + "[window]\naverage_seconds = 1.01\n", "window.average_seconds: must span a whole number"),
        (MINIMAL + "[http]\nlisten = '9464'\n", "http.listen: '9464' is not a host and port"),
        (MINIMAL + "[mqtt]\nprefix = 'a/#'\n", "mqtt.prefix: must not hold the wildcards"),
        (MINIMAL.replace("[[bus]]", "source = 'c'\n[[bus]]", 1), "feeder.source: 'c' is not a bus"),
    ],
)
def test_a_fault_is_named(tmp_path, text, fault):
    assert faults(tmp_path, text)[0].startswith(fault)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-32"])
def test_files_as_windows_saves_them(tmp_path, encoding):
    (path := tmp_path / "site.toml").write_bytes(MINIMAL.replace("\n", "\r\n").encode(encoding))
    assert load_config(path).feeder.name == "Süd"


def test_an_unreadable_file_is_named(tmp_path):
    with pytest.raises(InputError, match=r"absent\.toml: cannot be read"):
        load_config(tmp_path / "absent.toml")
    (path := tmp_path / "site.toml").write_bytes(MINIMAL.replace("Süd", "Север").encode("cp1251"))
    with pytest.raises(InputError, match="code page is unclear; save the file as UTF-8"):
        load_config(path)


def test_a_bus_overrides_the_sensors():
    buses = [
        {"name": "a", "sensors": {"current": {"angle_sigma": 3e-3}}},
        {"name": "b", "current_direction": "load"},
    ]
    channels = Channels.of(
        parse_config({"sensors": {"current": {"angle_sigma": 2e-3}}, "bus": buses}, "test")
    )
    np.testing.assert_array_equal(channels.angle_sigma, [[1e-4, 1e-4], [3e-3, 2e-3]])
    np.testing.assert_array_equal(channels.sign, [[1, 1], [1, -1]])


def test_a_recording_adds_its_buses_and_must_have_the_configured_ones():
    config = config_for(["b", "a"])
    assert for_recording(config, ["a", "c", "b"], 1, "week.csv").bus_names == ("b", "a", "c")
    with pytest.raises(InputError, match=r"week\.csv: .* of the configuration: 'b'"):
        for_recording(config, ["a", "c"], 1, "week.csv")


@pytest.mark.parametrize(("phases", "limit"), [(1, 2000), (3, 1000)])
def test_more_buses_than_the_limit_are_refused(phases, limit):
    assert len(config_for(limit, feeder={"phases": phases}).buses) == limit
    message = f"there are {limit + 1} buses, and the limit is {limit}"
    with pytest.raises(InputError, match=message):
        config_for(limit + 1, feeder={"phases": phases})
    with pytest.raises(InputError, match=f"week.csv: bus: {message}"):
        for_recording(config_for(0), [str(k) for k in range(limit + 1)], phases, "week.csv")


METER = {"name": "recloser 7", "bus": "13", "toward": "18"}


def test_meters_are_a_whole_configuration_and_follow_the_buses():
    tables = {"feeder": {"name": "north", "phases": 3}, "meter": [METER, {"name": "pole", "bus": "13"}]}
    config = parse_config(tables | {"bus": [{"name": "9"}]}, "site", daemon=True)
    assert (config.bus_names, config.sites) == (("9", "recloser 7", "pole"), ("9", "13"))
    assert [own.has_current for own in config.buses] == [True, True, False]


@pytest.mark.parametrize(
    ("tables", "said"),
    [
        ({"meter": [METER | {"toward": "13"}]}, "meter.toward: 'recloser 7' points at its own bus"),
        ({"meter": [{"name": "r"}]}, r"meter\[1\].bus: is required"),
        ({"meter": [METER | {"towards": "8"}]}, "did you mean 'toward'"),
        ({"meter": [METER | {"no_load": True}]}, "no_load: unknown key"),
        ({"meter": [METER | {"phases": "ad"}]}, "meter.phases: 'ad'"),
        ({"meter": [METER, METER]}, "meter.name: 'recloser 7' is the name of 2"),
    ],
)
def test_a_fault_in_a_meter_is_named(tables, said):
    with pytest.raises(InputError, match=said):
        parse_config(tables, "site")


def test_only_meters_at_one_bus_may_share_their_voltage_channels():
    def tables(second):
        meters = [METER, {"name": "other", "bus": second, "toward": "8"}]
        channels = {"voltage": {"phasor": "V"}, "current": {"phasor": "{bus} I"}}
        return {
            "meter": meters,
            "input": [{"format": "c37.118", "address": "tcp://127.0.0.1:4712", **channels}],
        }

    assert parse_config(tables("13"), "site").sites == ("13",)
    with pytest.raises(InputError, match="has the voltage of another bus"):
        parse_config(tables("14"), "site")
