from datetime import date
from zoneinfo import ZoneInfo

import pytest
from msgspec import Struct

from drivers.errors import FairsunError
from drivers.settings import parse_settings
from firmware.owners.settings import OwnerSettings, ShareChange, SharingSettings
from firmware.owners.shares import check_owners, shares_on
from tests.firmware.owners.rig import HOUR, MIDNIGHT, Rig, owner

JUNE_2 = date(2026, 6, 2)


def owners_with(*shares):
    return [owner(f"flat-{n}", solar_share=share) for n, share in enumerate(shares)]


@pytest.mark.parametrize(
    "shares",
    [
        (0.25, 0.75),
        (25, 75),
        ("25%", "75 %"),
        ("25,0 %", 75),
        ("1/4", 0.75),
        (1, 3),
        (0.5, 1.5),
        (60, 180),
        ("0.25", "0.75"),
    ],
)
def test_fractions_percentages_and_weights_mean_the_same(shares):
    found = shares_on(owners_with(*shares), JUNE_2).values()
    assert [(each.solar, each.battery) for each in found] == [(0.25, 0.25), (0.75, 0.75)]


@pytest.mark.parametrize("third", [0.333, 33.3, "33.3%", "1/3", 1])
def test_rounded_thirds_are_thirds(third):
    found = shares_on(owners_with(third, third, third), JUNE_2).values()
    assert [each.solar for each in found] == pytest.approx([1 / 3] * 3)


@pytest.mark.parametrize(
    ("shares", "message"),
    [
        ((0.5, 0.49), "sum to 0.99, not 1"),
        ((0.7, 0.6), "sum to 1.3, not 1"),
        ((0.5,), "sum to 0.5, not 1"),
        ((50, 45), "sum to 95 %, not 100 %"),
        (("20%", "30%"), "sum to 50 %, not 100 %"),
        (("1/3", "1/3"), "sum to 66.6667 %"),
        ((0, 0), "is zero"),
        ((-1, 2), "not below zero"),
        (("half", 1), "cannot be 'half'"),
        (("1/0", 1), "cannot be '1/0'"),
        (("nan", 1), "cannot be 'nan'"),
    ],
)
def test_shares_that_are_not_the_whole_are_refused(shares, message):
    with pytest.raises(ValueError, match=f"`solar_share`.*{message}"):
        check_owners(owners_with(*shares))


@pytest.mark.parametrize("share", [0.5, 50, "50%"])
def test_a_leaver_whose_part_goes_to_nobody_is_refused_with_the_date(share):
    owners = [owner("a", solar_share=share), owner("b", solar_share=share, leaves=JUNE_2)]
    with pytest.raises(ValueError, match="from 2026-06-02, the owners' `solar_share`"):
        check_owners(owners)


def test_two_owners_cannot_have_one_name():
    with pytest.raises(ValueError, match="2 owners are named `flat`"):
        check_owners([owner("Flat"), owner("flat")])


class File(Struct):
    owner: list[OwnerSettings]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('policy = "shar"', "Did you mean `share`"),
        ("joins = 2026-06-02\nleaves = 2026-06-01", "later than `joins`"),
        ("joins = 2026-06-02\nchange = [{date = 2026-01-01}]", "between `joins` and `leaves`"),
        ("change = [{date = 2026-01-01}, {date = 2026-01-01}]", "two changes"),
    ],
)
def test_a_bad_owner_table_names_its_place_and_remedy(line, message):
    with pytest.raises(FairsunError, match=rf"owner\[1\].*{message}"):
        parse_settings(f'[[owner]]\nname = "a"\n{line}', File, source="site.toml")


def test_shares_change_at_local_midnight():
    change = ShareChange(date=JUNE_2, solar_share=3)
    owners = [owner("a", change=(change,)), owner("b")]
    rig = Rig(owners, zone=ZoneInfo("Europe/Copenhagen"), utc_s=MIDNIGHT + 21 * HOUR)
    assert [rig.step(1000)["a"].solar for _ in range(2)] == [500, 750]


def handover():
    owners = [owner("stays"), owner("old", leaves=JUNE_2), owner("new", joins=JUNE_2)]
    rig = Rig(owners, battery_wh=4000, utc_s=MIDNIGHT + 23 * HOUR)
    rig.drive("stays")
    rig.step(2000)
    return rig


def test_a_leavers_stored_energy_passes_openly_to_whoever_takes_their_place():
    rig = handover()
    flows = rig.step(0)
    assert [flows[name].adjustment for name in ("stays", "old", "new")] == [0, -1000, 1000]
    assert list(rig.step(0)) == [each.name for each in rig.community.status()] == ["stays", "new"]


def test_a_clock_that_boots_behind_does_not_bring_a_leaver_back_unless_it_stays_so():
    rig = handover()
    rig.step(0)
    rig.utc_s = 0.0
    assert "old" not in rig.step(0)
    assert "old" in [rig.step(0) for _ in range(7)][-1]


def test_an_edited_file_takes_effect_without_a_restart():
    rig = Rig([owner("a"), owner("b")], battery_wh=2000, soc=0.5)
    rig.community.reconfigure([owner("a"), owner("c", solar_share=3)], SharingSettings())
    flows = rig.step(0)
    assert (flows["b"].adjustment, rig.stored_wh("a"), rig.stored_wh("c")) == (-500, 500, 500)
    assert rig.step(400, {"c": 300})["c"].solar == 300


def test_the_site_owns_everything_until_someone_joins():
    rig = Rig([owner("a", joins=JUNE_2)], utc_s=MIDNIGHT + 23 * HOUR)
    assert rig.step(100)["site"].solar == rig.step(100)["a"].solar == 100
