import json
import subprocess
from random import Random

import pytest

from hal_sim.studies.survival import campaign, summary
from hal_sim.studies.survival.kills import Aftermath


@pytest.mark.long
def test_a_short_campaign_meets_every_deadline_and_the_books_survive_kills(spawn):
    arguments = ("--rounds", 1, "--kills", 12, "--daemon-kills", 2, "--json")
    process = spawn("study", "faults", *arguments, stdout=subprocess.PIPE)
    report = json.loads(process.communicate()[0])
    assert [fault["fault"] for fault in report["faults"] if fault["failed"]] == []
    assert report["book_problems"] == []
    for result in report["kills"].values():
        assert result["problems"] == []
        assert result["metered_solar_wh"] > 0
    assert process.returncode == 0


def test_the_campaign_notices_a_site_that_trusts_old_readings(monkeypatch):
    monkeypatch.setattr("hal_sim.devices.direct.DirectPart.is_silent", False)
    assert not campaign.trial("battery silent", Random(0)).passed


def test_a_minute_booked_twice_or_left_unwritten_is_a_problem():
    assert summary.of_kills(200, [Aftermath([], 55, 60_005, 60_000)]).problems == []
    assert len(summary.of_kills(200, [Aftermath([], 61, 60_130, 60_000)]).problems) == 2
