#!/bin/bash -e
install -m 644 "$FAIRSUN_PACKAGE" "$ROOTFS_DIR/var/tmp/fairsun.deb"
on_chroot <<'EOF'
dpkg --install /var/tmp/fairsun.deb
rm /var/tmp/fairsun.deb
EOF

[ -n "$FAIRSUN_SETTINGS" ] || exit 0
tar -c -C "$FAIRSUN_SETTINGS" --exclude=./state . |
    tar -x -C "$ROOTFS_DIR/etc/fairsun" --no-same-owner --no-overwrite-dir
on_chroot <<'EOF'
chgrp -R fairsun /etc/fairsun
chmod -R u=rwX,g=rX,o= /etc/fairsun
fairsun deploy boot /etc/fairsun/site.toml
systemctl enable fairsun.service
EOF
