"""`fairsun check`"""

from pathlib import Path

import click

from firmware.cli._output import FILE, json_option, print_findings, print_json


@click.command()
@click.argument("site_file", metavar="SITE.toml", type=FILE)
@click.option("--offline", is_flag=True, help="Check the files only, and contact no hardware.")
@json_option
def command(site_file: Path, offline: bool, as_json: bool) -> None:
    """Check a site file, then probe each part without driving it.

    The exit status is 1 if there is a fault; warnings leave it 0.
    """
    from firmware.site.checkup import check_settings, probe_site
    from firmware.site.config import load_site

    config = load_site(site_file)
    findings = [*check_settings(config), *(() if offline else probe_site(config))]
    if as_json:
        print_json({"findings": findings})
    else:
        print_findings(findings)
    if any(finding.level == "fault" for finding in findings):
        raise SystemExit(1)
