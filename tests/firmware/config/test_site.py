import codecs
import datetime
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from drivers.errors import FairsunError
from drivers.settings import parse_settings
from firmware.config.site import SiteConfig, load_site
from tests.firmware.site.sites import BOARD, HEAD, METER, config_of, export, inverter, owner
from tests.support import ROOT, fairsun, fairsun_json

SAMPLE = ROOT / "tests/formats/site-1.toml"
ROOF = inverter()


@pytest.mark.parametrize(
    ("pieces", "expected"),
    [
        ([ROOF, "[exprot]"], "unknown setting `exprot`. Did you mean `export`?"),
        ([ROOF, owner("a", more="polcy = 1")], "owner[1]: unknown setting `polcy`. Did you mean"),
        ([ROOF.replace("inverter", "invertor")], "array[1].kind: `invertor` is not allowed. Did"),
        ([inverter('"10 kW"')], "array[1].rated_w: expected a number, got text"),
        ([inverter("nan")], "`rated_w` must be an ordinary number"),
        ([inverter("10,5")], "line 6"),
        ([], "`array` is missing"),
        (['timezone = "Europe/Berln"\n', ROOF], "Did you mean `Europe/Berlin`?"),
        (["version = 2\n", ROOF], "newer Fairsun"),
        ([ROOF, owner("a", 0.5), owner("b", 0.4)], "solar_share"),
        ([ROOF, owner("a", more='policy = "shaer"')], "Did you mean `share`?"),
        ([ROOF, ROOF], "two arrays have the name 'roof'"),
        ([BOARD, BOARD.replace("board", "other")], "two arrays have GPIO"),
        ([ROOF, export(100, "fallback_w = 200")], "`fallback_w` is above `limit_w`"),
        ([ROOF, '[grid]\nconstraint = "T1"'], "needs `fallback_w`"),
        ([ROOF, export(0), '[grid]\nconstraint = "T1"'], "Add [mqtt]"),
    ],
)
def test_a_mistake_gets_one_message_that_names_the_setting(tmp_path, pieces, expected):
    path = tmp_path / "site.toml"
    path.write_text(HEAD + "".join(pieces))
    result = fairsun("check", path)
    assert result.exit_code == 1
    assert expected in result.stderr
    assert len(result.output.splitlines()) == 1


@pytest.mark.parametrize("command", ["run", "check"])
def test_a_missing_file_is_named(tmp_path, command):
    result = fairsun(command, tmp_path / "nowhere.toml")
    assert result.exit_code == 1
    assert "nowhere.toml: no such file" in result.stderr


def test_a_huge_file_is_refused(tmp_path):
    path = tmp_path / "site.toml"
    path.write_text("#" * 2_000_000)
    with pytest.raises(FairsunError, match="limit of 1 MiB"):
        load_site(path)


@pytest.mark.parametrize(
    ("mark", "encoding"),
    [
        (codecs.BOM_UTF8, "utf-8"),
        (codecs.BOM_UTF16_LE, "utf-16-le"),
        (codecs.BOM_UTF16_BE, "utf-16-be"),
        (b"", "utf-16-le"),
    ],
)
def test_a_file_saved_by_notepad_reads_like_a_clean_one(tmp_path, mark, encoding):
    text = HEAD + ROOF + owner("Café")
    clean, saved = tmp_path / "clean.toml", tmp_path / "saved.toml"
    clean.write_text(text, encoding="utf-8")
    saved.write_bytes(mark + text.replace("\n", "\r\n").encode(encoding))
    assert load_site(saved) == load_site(clean)


def test_a_legacy_code_page_is_refused_rather_than_guessed(tmp_path):
    path = tmp_path / "site.toml"
    path.write_text(HEAD + ROOF + owner("Café"), encoding="cp1252")
    with pytest.raises(FairsunError, match=r"line 10: .*Save the file as UTF-8"):
        load_site(path)


def test_paths_are_relative_to_the_file(tmp_path):
    path = tmp_path / "site.toml"
    path.write_text(HEAD + ROOF + '[sim]\nloads = "homes.csv"')
    config = load_site(path)
    assert (config.state_dir, config.sim.loads) == (tmp_path / "state", tmp_path / "homes.csv")


def test_the_fallback_is_split_by_rating():
    config = config_of(inverter(3000), inverter(1000, "east"), METER, export(2000))
    assert [config.fallback_w(array) for array in config.array] == [1500, 500]


def test_the_first_format_still_opens():
    config = load_site(SAMPLE)
    assert [type(array).__name__ for array in config.array] == [
        "InverterSettings",
        "ConverterSettings",
        "PicoSettings",
    ]
    assert (config.export.safe_w, config.grid.constraint) == (1500, "T1")
    assert config.owner[1].change[0].solar_share == 3


def test_the_first_format_with_several_batteries_still_opens():
    config = load_site(SAMPLE.with_name("site-1-batteries.toml"))
    assert [(each.name, each.reserve) for each in config.batteries] == [
        ("cellar", 0.1),
        ("garage", 0.25),
    ]
    assert (config.battery.capacity_wh, config.battery.max_discharge_w) == (15000, 6500)
    assert (config.meter.p1.serial, config.meter.p1.dsmr) == ("/dev/ttyUSB0", 4)
    assert (config.meter.interval_s, config.sharing.guarantee) == (12, True)

    first, second, third = config.owner
    assert (first.landlord, first.meter.sml.port) == ("Estate", 8888)
    assert [each.own_supplier for each in config.owner] == [False, True, False]
    workshop = config.flat_meters["flat-1 (workshop)"].settings
    assert (len(workshop.mqtt.topics), workshop.counters) == (3, False)
    summed = second.meter.mqtt
    assert (summed.field, summed.energy_scale) == ("SML.L1 + SML.L2 - SML.Out", 1000)
    assert summed.named_counters() == {
        "import": ("tele/flat-2/SENSOR", "SML.T1 + SML.T2"),
        "export": ("tele/flat-2/SENSOR", "SML.Total_out"),
    }
    assert third.meter.mqtt.named_counters() == {
        "import": ("flat-3/sensor/import/state", ""),
        "export": ("flat-3/sensor/export/state", ""),
    }

    versions = config.tariff.versions()
    before, after = versions.values()
    assert max(versions) == datetime.date(2027, 1, 1)
    assert [(each.above_kwh, each.surcharge) for each in before.tier] == [(1000, 0.03)]
    assert (before.import_price, after.import_price, after.tier) == (0.25, 0.21, ())
    assert (after.standing_per_day, after.standing_per_month) == (0.4, 3)
    assert (after.tax_percent, after.wear_price) == (19, 0.04)


@settings(max_examples=400)
@given(st.data())
def test_a_mangled_file_never_gives_a_traceback(data):
    lines = SAMPLE.read_text().splitlines()
    values = ["0", "-1", "1e308", '""', '"\\u0000"', '"../x"', "[]", "{}", "[[]]", "true", "9" * 30]
    index = data.draw(st.integers(0, len(lines) - 1))
    key = lines[index].partition("=")[0]
    lines[index] = data.draw(st.sampled_from([f"{key}= {v}" for v in values]) | st.text(max_size=9))
    with suppress(FairsunError):
        assert parse_settings("\n".join(lines), SiteConfig, source="site.toml").rated_w > 0


@pytest.mark.parametrize("kind", ["shared", "inverter", "bench"])
def test_what_init_writes_passes_check(tmp_path, kind):
    path = tmp_path / "site.toml"
    assert fairsun("init", path, "--kind", kind).exit_code == 0
    path.write_text(path.read_text().replace("port = 8080", "port = 0"))
    findings = fairsun_json("check", path)["findings"]
    assert len(findings) > 3
    asked = [finding["part"] for finding in findings if finding["level"] != "ok"]
    assert asked == ["bench charging"] * (kind == "bench")  # no template can know the battery
    assert not (tmp_path / "state").exists()


def test_a_new_shared_site_has_the_guarantee(tmp_path):
    fairsun("init", tmp_path / "site.toml", "--kind", "shared")
    assert load_site(tmp_path / "site.toml").sharing.guarantee


def test_init_never_overwrites(tmp_path):
    path = tmp_path / "site.toml"
    path.write_text("mine")
    assert "exists already" in fairsun("init", path).stderr
    assert path.read_text() == "mine"


def test_check_notices_one_device_given_twice(tmp_path):
    path = tmp_path / "site.toml"
    meter = 'meter.modbus = { host = "127.0.0.1", unit = %d }'
    owners = [f'[[owner]]\nname = "o{n}"\n{meter % unit}\n' for n, unit in enumerate((5, 6, 5))]
    path.write_text(HEAD.replace("sim", "real") + inverter() + "".join(owners))
    findings = fairsun_json("check", path, "--offline")["findings"]
    assert [(each["part"], each["message"]) for each in findings if each["level"] != "ok"] == [
        ("meter of o2", "Is the same device as meter of o0.")
    ]


def test_a_file_that_does_not_say_that_it_is_real_drives_nothing(tmp_path):
    path = tmp_path / "site.toml"
    array = '[[array]]\nkind = "inverter"\nname = "a"\nrated_w = 1\nmodbus.host = "127.0.0.1"\n'
    path.write_text(array)
    config = load_site(path)
    assert (config.name, config.hal, config.dry_run) == ("site", "real", True)
    path.write_text(f"dry_run = false\n{array}")
    with pytest.raises(FairsunError, match='Add `hal = "real"`'):
        load_site(path)


def test_the_first_format_with_limits_on_import_phases_and_volts_still_opens():
    config = load_site(SAMPLE.with_name("site-1-limits.toml"))
    assert (config.array[0].phase, config.batteries[0].phase) == ("all", 2)
    assert (config.imports.most_w, config.imports.safe_w) == pytest.approx((14000, 5400))
    assert (config.export.most_w, config.export.safe_w, config.export.max_v) == (13800, 3000, 253)
