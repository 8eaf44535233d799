"""The files that go on a Pico behave alike under CPython, MicroPython and 32-bit floats."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.micropython import scenario
from tests.support import ROOT, need_program

HERE = Path(__file__).parent
PACKAGE, VERSION = "@micropython/micropython-webassembly-pyscript", "1.27.0"


@pytest.fixture
def files(tmp_path):
    folder = tmp_path / "pico"
    subprocess.run(["sh", ROOT / "deploy/pico/collect.sh", folder], check=True)
    (folder / "firmware/grid").mkdir()
    for name in ("__init__.py", "response.py"):
        shutil.copy(ROOT / "firmware/grid" / name, folder / "firmware/grid")
    return folder


@pytest.fixture
def micropython():
    folder = ROOT / "build" / f"micropython-{VERSION}"
    interpreter = folder / "node_modules" / PACKAGE / "micropython.mjs"
    if not interpreter.exists():
        options = ["--no-save", "--no-package-lock", "--no-audit", "--ignore-scripts"]
        command = [need_program("npm"), "install", "--prefix", folder, *options]
        result = subprocess.run([*command, f"{PACKAGE}@{VERSION}"], capture_output=True, text=True)
        if result.returncode:
            give_up = pytest.fail if os.environ.get("CI") else pytest.skip
            give_up(f"npm could not install MicroPython: {result.stderr[-300:]}")
    return [need_program("node"), HERE / "run.mjs", interpreter]


def scenario_under(command, files):
    result = subprocess.run([*command, files, HERE / "scenario.py"], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr[-2000:]
    return json.loads(result.stdout)


def assert_the_story(seconds):
    assert seconds[9]["true_w"] > 300
    assert seconds[29]["true_w"] == pytest.approx(120, abs=2)
    assert seconds[29]["available_w"] == pytest.approx(seconds[9]["true_w"], rel=0.05)
    assert seconds[36]["true_w"] > 300
    assert seconds[54]["true_w"] > 185
    assert (seconds[59]["true_w"], seconds[59]["held_by"]) == (0, "a missing or flat battery")


def test_micropython_runs_the_scenario_as_cpython_does(micropython, files):
    seconds = scenario_under(micropython, files)
    assert_the_story(seconds)
    for theirs, ours in zip(seconds, scenario.run(), strict=True):
        assert theirs.keys() == ours.keys()
        for key, value in ours.items():
            assert theirs[key] == (pytest.approx(value) if isinstance(value, float) else value)


def test_single_precision_is_enough(files):
    seconds = scenario_under([sys.executable, HERE / "single_precision.py"], files)
    assert_the_story(seconds)
    doubles = scenario.run()
    assert seconds != doubles
    assert sum(s["true_w"] for s in seconds) == pytest.approx(
        sum(s["true_w"] for s in doubles), rel=0.02
    )
