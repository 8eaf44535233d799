#!/usr/bin/env bash
# Build Raspberry Pi OS Lite with Fairsun in it. The result is a file in PI_GEN/deploy/; no disk is written.
# Usage, as root: deploy/image/build.sh PI_GEN PACKAGE.deb [SETTINGS_FOLDER]
# PI_GEN is a checkout of pi-gen's arm64 branch. Its `config`, if any, sets the user, SSH and so on.
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
fail() {
    echo "$1" >&2
    exit 1
}
[ $# -ge 2 ] || fail "Usage: $0 PI_GEN PACKAGE.deb [SETTINGS_FOLDER]"
if [ ! -x "$1/build.sh" ] || [ ! -d "$1/stage2" ]; then fail "$1 is not a checkout of pi-gen."; fi
[ -f "$2" ] || fail "$2: no such file. Build it with deploy/debian/build.sh."
[ $# -eq 2 ] || [ -f "$3/site.toml" ] || fail "$3 has no site.toml."

FAIRSUN_PACKAGE=$(realpath "$2")
FAIRSUN_SETTINGS=${3:+$(realpath "$3")}
export FAIRSUN_PACKAGE FAIRSUN_SETTINGS
export IMG_NAME=fairsun STAGE_LIST="stage0 stage1 stage2 stage-fairsun"
cd "$1"
cp -rT "$here/stage-fairsun" stage-fairsun
touch stage2/SKIP_IMAGES
exec ./build.sh
