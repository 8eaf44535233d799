import re
import sys
import threading

import pytest

from firmware.owners.policies import describe_policies, plugins
from firmware.owners.policy import Request
from tests.firmware.owners.rig import Rig, owner
from tests.support import ROOT, fairsun_json, wait_until


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Install a package with one policy, as pip would leave it."""

    def install(source, name="mine", target="Mine"):
        (tmp_path / "my_package.py").write_text(source)
        info = tmp_path / "my_package-1.dist-info"
        info.mkdir()
        (info / "METADATA").write_text("Name: my_package\nVersion: 1\n")
        (info / "entry_points.txt").write_text(f"[fairsun.policies]\n{name} = my_package:{target}")
        monkeypatch.syspath_prepend(tmp_path)
        plugins.cache_clear()

    yield install
    plugins.cache_clear()
    sys.modules.pop("my_package", None)


def deciding(body):
    return f"""
from firmware.owners.policy import Request
class Mine:
    def decide(self, home):
        {body}
"""


def rig_with_plugin(**options):
    return Rig([owner("a", "mine"), owner("b", "solo")], battery_wh=8000, **options)


def test_the_policy_in_the_docs_is_found_by_its_entry_point_and_runs(install):
    page = (ROOT / "docs/owners.md").read_text()
    install(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], "thrifty", "Thrifty")
    assert "thrifty" in describe_policies()
    result = fairsun_json("study", "sharing", "--policy", "thrifty", "--days", 2)
    assert result["lent_kwh"] > 0
    assert result["warnings"] == []


@pytest.mark.parametrize(
    ("source", "fault"),
    [
        (deciding("return 1 / 0"), "raised ZeroDivisionError"),
        (deciding("raise SystemExit"), "raised SystemExit"),
        (deciding("home.stored_wh = 1e9"), "raised AttributeError"),
        (deciding("return None"), "returned NoneType"),
        (deciding("return Request(charge_w='lots')"), "`charge_w` is not a number"),
        (deciding("return Request(borrow_w=float('nan'))"), "`borrow_w` is not a number"),
        (deciding("return Request(charge_w=10**400)"), "raised OverflowError"),
        ("import no_such_module", "raised ModuleNotFoundError"),
        ("class Mine: pass", "raised AttributeError"),
    ],
)
def test_solo_stands_in_for_a_broken_plugin_and_the_status_says_why(install, source, fault):
    install(source)
    rig = rig_with_plugin()
    flows = rig.step(2000)
    assert flows["a"].charge == flows["b"].charge == 1000
    assert fault in rig.status("a").policy_fault
    assert [fault in finding.message for finding in rig.community.health()] == [True]


def test_a_greedy_plugin_gets_only_what_is_its_owners(install):
    install(deciding("return Request(send_to_grid_w=float('inf'), draw_from_grid_w=-1e30)"))
    rig = rig_with_plugin()
    rig.battery.stored_wh = 4000
    rig.step(0)
    assert rig.step(0)["a"].send_to_grid == 2000
    assert rig.stored_wh("b") == 2000


def test_a_plugin_that_hangs_never_stalls_the_cycle_and_is_used_again_once_it_answers(install):
    install(deciding("return answer()"))
    import my_package

    moving = threading.Event()
    my_package.answer = lambda: moving.wait() and Request()
    rig = rig_with_plugin(step_s=1)

    def follows_plugin():
        return rig.step(7200)["a"].charge == 0

    moving.set()
    wait_until(follows_plugin)
    moving.clear()
    threads = threading.active_count()
    try:
        assert follows_plugin()  # its last answer serves for a little
        assert not [follows_plugin() for _ in range(30)][-1]
        assert "too long" in rig.status("a").policy_fault
        assert threading.active_count() <= threads + 1
    finally:
        moving.set()
    wait_until(follows_plugin)
    assert rig.community.health() == []


def test_a_plugin_cannot_replace_a_built_in_policy(install):
    install(deciding("return Request()"), name="solo")
    assert Rig([owner("a", "solo")], battery_wh=1000).step(500)["a"].charge == 500
