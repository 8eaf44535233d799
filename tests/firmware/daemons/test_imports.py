import subprocess
import sys


def test_the_site_daemon_starts_without_the_file_reader():
    """It costs a megabyte, and only a site with a price file needs it."""
    code = "import sys, firmware.cli.run, firmware.daemons.site; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "firmware.site.site" in loaded
    assert "firmware.traces" not in loaded
    assert "firmware.operator.limits" not in loaded  # only a site with [operator] needs it
