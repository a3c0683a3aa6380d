#!/bin/bash
# shellcheck disable=SC2154 # $root and $work are the scenario's
# A VPS under systemd-nspawn, and the visitors who reach it from this network namespace.

VPS=203.0.113.1
MAIL=203.0.113.2
HOME_BROWSER=203.0.113.10
HOME_SSH=203.0.113.11
STRANGER=203.0.113.66
MEMBER=203.0.113.20

fail() {
    echo "FAILED: $*" >&2
    exit 1
}

eventually() {
    local deadline=$((SECONDS + 30))
    until "$@" >/dev/null 2>&1; do
        [ $SECONDS -lt $deadline ] || fail "still not true after 30 s: $*"
        sleep 0.2
    done
}

# A root shell at the provider's console.
console() {
    nsenter --target "$init" --all env -i PATH=/usr/local/bin:/usr/sbin:/usr/bin "$@"
}

# The admin, who is not root, over SSH.
owner() {
    ssh -F none -i "$work/ssh-key" -b $HOME_SSH -o BatchMode=yes -o ConnectTimeout=20 -o LogLevel=error \
        -o StrictHostKeyChecking=no -o UserKnownHostsFile=/dev/null "owner@$VPS" "$@" </dev/null
}

provision() {
    ssh-keygen -q -t ed25519 -N '' -f "$work/ssh-key"
    add_owner "$root" "$work/ssh-key.pub"
    mv "$root/dist" "$root/home/owner/"
    printf '%s\n' '127.0.0.1 localhost vps' "$VPS door.example.com" "$MAIL smtp.example.com" >"$root/etc/hosts"
    echo vps >"$root/etc/hostname"
    : >"$root/etc/resolv.conf"
    echo 'Acquire::Retries "0";' >"$root/etc/apt/apt.conf.d/offline"
    printf '%s\n' '[Match]' Name=eth0 '[Network]' "Address=$VPS/24" >"$root/etc/systemd/network/eth0.network"
    printf '%s\n' '[Service]' 'ExecStart=/usr/bin/caddy file-server --listen :8096' DynamicUser=yes Environment=HOME=/tmp \
        '[Install]' WantedBy=multi-user.target >"$root/etc/systemd/system/jellyfin.service"
    systemctl --quiet --root "$root" enable systemd-networkd.service nftables.service
}

find_init() {
    local child
    for child in $(<"/proc/$nspawn/task/$nspawn/children"); do
        [ "$(<"/proc/$child/comm")" != systemd ] || { init=$child && return; }
    done
    return 1
}

has_booted() {
    console systemctl is-active multi-user.target
}

# Each boot has a new network namespace, and so an empty ruleset.
boot() {
    local address unmanaged=
    [ -d /run/systemd/system ] || unmanaged=--keep-unit
    SYSTEMD_NSPAWN_UNIFIED_HIERARCHY=1 systemd-nspawn --quiet --boot --directory "$root" --machine "tyler-test-$$" \
        --register=no $unmanaged --console=read-only --resolv-conf=off --timezone=off --link-journal=no \
        --private-network --network-veth-extra=outside:eth0 </dev/null >>"$work/console.log" 2>&1 &
    nspawn=$!
    eventually find_init
    for address in $MAIL $HOME_BROWSER $HOME_SSH $STRANGER $MEMBER; do
        ip address add "$address/24" dev outside
    done
    ip link set outside up
    eventually has_booted
}

power_off() {
    kill "$nspawn"
    wait "$nspawn" || true
    nspawn='' init=''
    ip link delete outside 2>/dev/null || true
}

# browse FROM_ADDRESS CURL_ARGUMENT...
browse() {
    curl --disable --silent --show-error --fail --noproxy '*' --max-time 20 --cacert "$work/caddy.crt" \
        --connect-to "door.example.com::$VPS:" --cookie "$work/cookies-$1" --cookie-jar "$work/cookies-$1" \
        --interface "$@"
}

# knock FROM_ADDRESS PORT: prints "open", "silent" or "refused".
knock() {
    local status=0 connected
    connected=$(curl --disable --silent --noproxy '*' --interface "$1" --max-time "${3:-1}" --output /dev/null \
        --write-out '%{time_connect}' "http://$VPS:$2/") || status=$?
    if [ "$connected" != 0.000000 ]; then echo open; elif [ $status = 28 ]; then echo silent; else echo refused; fi
}

is() {
    [ "$(knock "$2" "$3")" = "$1" ]
}

# only_for ADDRESS PORT
only_for() {
    eventually is open "$1" "$2"
    is silent $STRANGER "$2" || fail "port $2 answers a stranger"
}
