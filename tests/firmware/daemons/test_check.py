"""What `fairsun check` says of moves."""

from contextlib import closing
from datetime import date

import pytest
from msgspec import structs

from firmware.daemons.check import check_settings, check_vacancies, probe_site
from hal_sim.devices.modbus.server import SimulatedModbus
from hal_sim.physics.inverter import InverterModel
from tests.firmware.site.sites import BATTERY, METER, config_of, flat, inverter

NEIGHBOUR = flat("b", 3)
LEAVES = "leaves = 2027-03-01"


@pytest.mark.parametrize(("joins", "doubles"), [("2027-03-01", 0), ("2027-02-28", 1)])
def test_an_inherited_meter_is_the_same_device_only_while_tenancies_overlap(joins, doubles):
    config = config_of(inverter(), flat("old", 2, LEAVES), flat("new", 2, f"joins = {joins}"))
    findings = check_settings(structs.replace(config, hal="real"))
    assert sum("same device" in each.message for each in findings) == doubles


@pytest.mark.parametrize(
    ("owners", "words"),
    [
        ([flat("a", 2, "joins = 2027-03-01")], "Until a joins on 2027-03-01, the other owners pay"),
        ([flat("a", 2, LEAVES)], "a leaves on 2027-03-01, but goes on paying for this meter."),
        (
            [flat("a", 2, LEAVES), flat("c", 2, "joins = 2027-04-01")],
            "paying for this meter until c joins on 2027-04-01.",
        ),
        (
            [
                flat(
                    "a", 2, f'{LEAVES}\nextra_meter = [{{ name = "x", modbus.host = "127.0.0.1" }}]'
                )
            ],
            "a leaves",
        ),
    ],
)
def test_an_empty_flat_without_a_landlord_gets_one_warning(owners, words):
    (finding,) = check_vacancies(config_of(inverter(), NEIGHBOUR, *owners), date(2027, 1, 1))
    assert (finding.part, finding.level) == ("meter of a", "warning")
    assert words in finding.message
    assert "`landlord`" in finding.remedy


@pytest.mark.parametrize(
    "owners",
    [
        [NEIGHBOUR, flat("a", 2, 'joins = 2027-03-01\nleaves = 2028-01-01\nlandlord = "b"')],
        [NEIGHBOUR, flat("a", 2, LEAVES), flat("c", 2, "joins = 2027-03-01")],
        [NEIGHBOUR, flat("a", 2, "leaves = 2026-03-01"), flat("c", 2, "joins = 2026-04-01")],
        [NEIGHBOUR, flat("a", 2, "joins = 2027-01-01")],
        [flat("a", 2, "joins = 2027-03-01"), flat("b", 3, "joins = 2027-03-01")],
    ],
    ids=["a landlord", "no gap", "a gap that is over", "joined today", "all start together"],
)
def test_a_move_that_needs_nothing_gets_no_warning(owners):
    assert not list(check_vacancies(config_of(inverter(), *owners), date(2027, 1, 1)))


def test_it_says_which_limits_the_grid_meter_cannot_hold(tmp_path):
    """An SDM120 gives volts and apparent power, but no phases."""
    with closing(SimulatedModbus()) as modbus:
        modbus.add_meter(1, "eastron-sdm120", lambda: 500.0)
        modbus.add_inverter(2, "sunspec", InverterModel(rated_w=10000))
        modbus.start()
        limits = (
            "[import]\nphase_limit_a = 20\nlimit_va = 5000\n[export]\nmax_v = 253\nfallback_w = 0\n"
        )
        config = config_of(inverter(), METER, limits, "[web]\nenabled = false\n")
        config = structs.replace(
            config,
            hal="real",
            state_dir=tmp_path,
            meter=structs.replace(config.meter, modbus=modbus.address(1, "eastron-sdm120")),
            array=(structs.replace(config.array[0], modbus=modbus.address(2)),),
        )
        found = {each.part: each for each in probe_site(config)}
    assert (found["import kVA limit"].level, found["voltage limit"].level) == ("ok", "ok")
    assert found["import phase limit"].message == (
        "There is no reading of each phase, so import is held to 4.1 kW."
    )


@pytest.mark.parametrize(("part", "words"), [(METER, "no battery"), (BATTERY, "no grid meter")])
def test_an_import_limit_that_lacks_a_part_gets_a_warning(part, words):
    findings = check_settings(config_of(inverter(), part, "[import]\nlimit_w = 5000\n"))
    assert [words in each.message for each in findings if each.part == "import limit"] == [True]
