#!/usr/bin/env bash
# Boot an arm64 Debian in QEMU and take the package through its whole life there, under real systemd.
# Usage, as root: deploy/qemu/test.sh bookworm|trixie PACKAGE.deb [CACHE_FOLDER]
# Needs: debootstrap qemu-user-static qemu-system-arm kmod cpio xz-utils e2fsprogs, and `fairsun`.
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
release=${1:?Name a release: bookworm or trixie}
package=${2:?Name the package that deploy/debian/build.sh made}
cache=$(realpath -m "${3:-$here/../../build/qemu}")
mkdir -p "$cache"
"$here/make-root.sh" "$release" "$cache"

work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
root=$work/root
cp -a "$cache/$release" "$root"
mkdir -p "$root/boot/firmware" "$root/test"

# Another version of the package, with `code` run before the command line is parsed.
variant() {
    local version=$1 code=$2 tree=$work/tree
    dpkg-deb --raw-extract "$package" "$tree"
    sed -i "s/^Version: .*/Version: $version/" "$tree/DEBIAN/control"
    sed -i "s|^main()|$code\nmain()|" "$tree/usr/bin/fairsun"
    dpkg-deb -Zzstd -z1 --build "$tree" "$root/test/$version.deb" >/dev/null
    rm -r "$tree"
}
variant 98.0 'pass'
variant 99.0 'if "run" in sys.argv: open("/var/lib/fairsun/ledger.sqlite", "w").write("spoilt")'

echo "dtparam=audio=on" >"$root/boot/firmware/config.txt"
echo "console=ttyAMA0 root=/dev/vda rw quiet" >"$root/boot/firmware/cmdline.txt"
fairsun deploy flash "$root/boot/firmware" "$here/site.toml" "$package"

cp "$here/guest.sh" "$here/grid.toml" "$root/test/"
cat >"$root/etc/systemd/system/guest-test.service" <<'UNIT'
[Unit]
After=kernel-command-line.service fairsun.service
SuccessAction=poweroff-force
FailureAction=poweroff-force
[Service]
ExecStart=/bin/bash /test/guest.sh
StandardOutput=file:/dev/console
UNIT
mkdir -p "$root/etc/systemd/system/multi-user.target.wants"
ln -s ../guest-test.service "$root/etc/systemd/system/multi-user.target.wants/"
ln -s /dev/null "$root/etc/systemd/system/serial-getty@ttyAMA0.service"
mkfs.ext4 -q -d "$root" "$work/disk" 3G

# The guest's clock counts instructions, 10^9 a second, so a busy host cannot trip its watchdogs.
# It has no network. It ends its first boot with a power cut, in the middle of an upgrade.
for options in "$(cat "$root/boot/firmware/cmdline.txt")" "console=ttyAMA0 rw quiet"; do
    timeout 2h qemu-system-aarch64 -machine virt -cpu cortex-a72 -m 1G -icount shift=0 \
        -nic none -display none -serial stdio -no-reboot \
        -drive "file=$work/disk,format=raw,cache=unsafe,if=none,id=disk" -device virtio-blk-device,drive=disk \
        -kernel "$cache/$release.kernel" -initrd "$cache/$release.initrd" -append "$options" \
        </dev/null | tee -a "$work/log"
    if grep -q "^FAILED" "$work/log"; then exit 1; fi
done
grep -q "^All passed" "$work/log"
