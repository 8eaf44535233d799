#!/bin/bash
# The checks that test.sh runs inside its virtual machine.
set -eEuo pipefail
trap 'echo "FAILED at line $LINENO: $BASH_COMMAND"; journalctl -n 80 --no-pager
      cat /boot/firmware/*.log' ERR
site=/etc/fairsun/site.toml

passed() { echo "ok: $1"; }
property() { systemctl show --value --property="$1" "${2:-fairsun}"; }
version() { dpkg-query -Wf '${Version}' fairsun; }
logged() { [[ $(journalctl -b -u fairsun -o cat) == *"$1"* ]]; }
runs_after() { [ "$(property ActiveState)" = active ] && [ "$(property InvocationID)" != "$1" ]; }

eventually() {
    for _ in $(seq 120); do
        if "$@"; then return; fi
        sleep 1
    done
    return 1
}

get() {
    exec 3<>"/dev/tcp/127.0.0.1/$1" || return
    printf 'GET %s HTTP/1.0\r\nHost: 127.0.0.1:%s\r\n\r\n' "$2" "$1" >&3
    cat <&3
} 2>/dev/null
healthy() { [[ $(get 8080 /health) == "HTTP/1.1 200"* ]]; }
making_power() { [[ $(get 8080 /api/status) =~ \"solar_w\":[1-9] ]]; }

first_boot() {
    eventually healthy
    eventually making_power
    [ ! -e /boot/firmware/fairsun ]
    [[ $(cat /boot/firmware/cmdline.txt) != *systemd* ]]
    [ "$(stat -c %U "/proc/$(property MainPID)")" = fairsun ]
    passed "a flashed card installs with no network, and runs the site unprivileged"
    systemd-analyze verify --man=no --recursive-errors=no /usr/lib/systemd/system/fairsun*.service
    systemd-analyze security --threshold=25 fairsun fairsun-coordinator | tail -n 3
    passed "the units verify, on $(python3 --version)"
}

survive() {
    local before
    before=$(property InvocationID)
    kill -KILL "$(property MainPID)"
    eventually runs_after "$before"
    logged "roof gate: off"
    passed "after SIGKILL, \`fairsun safe\` runs and the daemon restarts"
    before=$(property InvocationID)
    kill -STOP "$(property MainPID)"
    eventually runs_after "$before"
    logged "Watchdog timeout"
    passed "the watchdog restarts a frozen daemon"
    eventually healthy
    [[ $(fairsun bench hold $site --seconds 1 2>&1 || true) == *"systemctl stop"* ]]
    passed "the bench refuses to fight the daemon"
    install -m 640 -g fairsun /test/grid.toml /etc/fairsun/
    systemctl start fairsun-coordinator
    sleep 15
    [ "$(property NRestarts fairsun-coordinator) $(property ActiveState fairsun-coordinator)" = "0 active" ]
    systemctl stop fairsun-coordinator
    passed "the coordinator runs under its unit"
}

books_are_kept() {
    eventually healthy
    cmp $site /test/site-before.toml
    runuser -u fairsun -- fairsun ledger verify $site
    python3 -c "import sys; sys.exit(not $(booked_kwh) >= $(cat /test/booked) > 0)"
}

booked_kwh() {
    runuser -u fairsun -- fairsun statement $site --json |
        python3 -c "import json, sys; print(json.load(sys.stdin)['owners'][0]['kwh']['solar'])"
}

upgrade() {
    systemctl restart fairsun # which writes the books
    eventually healthy
    cp $site /test/site-before.toml
    booked_kwh >/test/booked
    fairsun deploy upgrade /test/98.0.deb --probation-s 10
    [ "$(version)" = 98.0 ]
    books_are_kept
    passed "an upgrade keeps the settings and the ledger"
    if fairsun deploy upgrade /test/99.0.deb --probation-s 10; then false; fi
    [ "$(version)" = 98.0 ]
    books_are_kept
    passed "a version that spoils the ledger is rolled back, ledger and all"
}

cut_power_during_upgrade() {
    touch /test/second-boot
    fairsun deploy upgrade /test/99.0.deb &
    eventually test -e /var/backups/fairsun/unproven
    until grep -q spoilt /usr/bin/fairsun; do sleep 0.2; done
    echo b >/proc/sysrq-trigger
}

second_boot() {
    eventually healthy
    [ "$(version)" = 98.0 ]
    books_are_kept
    passed "an upgrade cut short by a power cut is rolled back at the next boot"
    dpkg --remove fairsun
    [ "$(property ActiveState)" = inactive ]
    [ ! -e /usr/lib/fairsun ]
    [ -e $site ]
    dpkg --purge fairsun
    [ ! -e /etc/fairsun ]
    [ -s /var/lib/fairsun/ledger.sqlite ]
    passed "removal stops the service; a purge deletes the settings and keeps the ledger"
    echo "All passed"
}

if [ -e /test/second-boot ]; then
    second_boot
else
    first_boot
    survive
    upgrade
    cut_power_during_upgrade
fi
