#!/usr/bin/env bash
# Make an arm64 Debian root, with a kernel and an initramfs beside it that boot it in QEMU.
# Usage: make-root.sh RELEASE FOLDER    Stages that are already there are kept.
set -euo pipefail
release=$1
root=$2/$release

# Run a command in the root. The emulator is registered in namespaces of its own, not for the host.
in_root() {
    # shellcheck disable=SC2016
    unshare --user --mount --pid --fork sh -ec '
        until [ -n "$(cat /proc/self/gid_map)" ]; do sleep 0.1; done
        exec sh -ec "$0" sh "$@"' '
        mount -t binfmt_misc none /proc/sys/fs/binfmt_misc
        cat /usr/lib/binfmt.d/qemu-aarch64.conf >/proc/sys/fs/binfmt_misc/register
        mount --rbind /dev "$1/dev"
        exec chroot "$@"' "$root" "$@" &
    while [ "/proc/$!/ns/user" -ef /proc/self/ns/user ]; do sleep 0.1; done
    echo "0 0 65536" >"/proc/$!/uid_map"
    echo "0 0 65536" >"/proc/$!/gid_map"
    wait $!
}

if [ ! -d "$root" ]; then
    debootstrap --foreign --arch=arm64 --variant=minbase \
        --include=python3,systemd-sysv,udev,kmod,dbus,libstdc++6 "$release" "$root"
fi
if [ -d "$root/debootstrap" ]; then
    # The second stage searches this list many times, which takes minutes under emulation.
    list=$(echo "$root"/var/lib/apt/lists/*_Packages)
    awk 'NR == FNR { wanted[$1]; next } $2 in wanted { print $0 "\n" }' \
        "$root/debootstrap/debpaths" RS= "$list" >"$list.short"
    mv "$list.short" "$list"
    in_root env container=lxc /debootstrap/debootstrap --second-stage
fi
[ ! -e "$root.initrd" ] || exit 0

# The kernel is only unpacked: letting Debian build its initramfs would take many minutes.
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
apt=(-o "Dir=$root" -o APT::Architecture=arm64 -o APT::Architectures=arm64 -o APT::Sandbox::User=root)
find "$root/var/lib/apt/lists" -type f -delete
apt-get "${apt[@]}" -qq update
kernel=$(apt-cache "${apt[@]}" depends linux-image-arm64 | awk '/Depends: linux-image/ { print $2 }')
version=${kernel#linux-image-}
(cd "$work" && apt-get "${apt[@]}" -qq download "$kernel" busybox-static)
dpkg-deb -x "$work"/linux-image-*.deb "$work/kernel"
dpkg-deb -x "$work"/busybox-static_*.deb "$work/initrd"
cp "$work/kernel/boot/vmlinuz-$version" "$root.kernel"
mkdir -p "$root/usr/lib/modules"
cp -a "$(find "$work/kernel" -type d -path "*/lib/modules/$version")" "$root/usr/lib/modules/"
depmod -b "$root" "$version"

cd "$work/initrd"
cp "$(find . -type f -name busybox -path '*/bin/*')" busybox
printf '#!/busybox sh\n/busybox mkdir -p /dev /new\n/busybox mount -t devtmpfs dev /dev\n' >init
modprobe -d "$root" -S "$version" --show-depends -a virtio_mmio virtio_blk crc32c ext4 |
    awk '$1 == "insmod" && !seen[$2]++ { print $2 }' | while read -r module; do
    name=$(basename "$module" .xz)
    xz -dcf "$module" >"$name"
    echo "/busybox insmod /$name" >>init
done
printf '/busybox mount /dev/vda /new -t ext4\nexec /busybox switch_root /new /sbin/init\n' >>init
chmod +x init
find . | cpio --quiet -o -H newc >"$root.initrd"
