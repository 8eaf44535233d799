#!/usr/bin/env bash
# Build one arm64 package for Raspberry Pi OS bookworm and trixie, with every library inside.
# Usage: deploy/debian/build.sh [OUTPUT_FOLDER]    Needs dpkg-deb and python3-venv; any processor.
set -euo pipefail
umask 022
here=$(cd "$(dirname "$0")" && pwd)
project=$(dirname "$(dirname "$here")")
output=${1:-$project/dist}
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
root=$work/root
libraries=$root/usr/lib/fairsun

python3 -m venv "$work/venv"
pip() { "$work/venv/bin/pip" --quiet --disable-pip-version-check "$@"; }
for_pi=(--only-binary :all: --platform manylinux_2_28_aarch64 --platform manylinux2014_aarch64)
unpack=(install --no-deps --no-compile --root-user-action ignore "${for_pi[@]}")

cp -r "$here/root" "$root"
cp -r "$here/DEBIAN" "$root/DEBIAN"
pip wheel --no-deps --wheel-dir "$work" "$project"
wheel=$(echo "$work"/fairsun-*.whl)
for python in 3.11 3.13; do
    # pip judges "only for old Pythons" by the Python that runs it, so name typing_extensions.
    pip download "${for_pi[@]}" --python-version $python --dest "$work/$python" \
        --constraint "$project/constraints.txt" "$wheel" typing_extensions
    pip "${unpack[@]}" --python-version $python --target "$libraries/python$python" \
        "$work/$python"/*aarch64*.whl
done
pip "${unpack[@]}" --python-version 3.11 --target "$libraries/common" "$work"/3.11/*-none-any.whl
rm -rf "${libraries:?}"/*/bin "$libraries"/*/*.dist-info/direct_url.json
find "$libraries"/python*/numpy -type d -name tests -prune -exec rm -r {} +

documents=$root/usr/share/doc/fairsun
mkdir -p "$documents" "$output"
cp -r "$project/README.md" "$project/docs" "$documents"
cp "$project/LICENSE" "$documents/copyright"
chmod -R u=rwX,go=rX "$root"

version=$(basename "$wheel" | cut -d- -f2)
printf 'Version: %s\nInstalled-Size: %s\n' "$version" "$(du -sk "$root" | cut -f1)" \
    >>"$root/DEBIAN/control"
(cd "$root" && find usr -type f -exec md5sum {} + >DEBIAN/md5sums)
package=$output/fairsun_${version}_arm64.deb
dpkg-deb --root-owner-group -Zzstd -z9 --build "$root" "$package" >/dev/null
echo "$package"
