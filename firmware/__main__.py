from firmware.cli._main import main

main(prog_name="fairsun")
