#!/bin/bash
# shellcheck disable=SC2154 # $work is the caller's
# Debian roots in folders, filled without any package's script reaching this machine.
export DEBIAN_FRONTEND=noninteractive LC_ALL=C.UTF-8

# Runs a command in a root; `--net` as the first argument cuts it off from this machine's network and firewall.
within() {
    local isolation=(--mount --pid --fork)
    [ "$1" != --net ] || { isolation+=(--net) && shift; }
    unshare "${isolation[@]}" --mount-proc="$1/proc" chroot "$@"
}
apt_get=(apt-get -qq --yes -o Dpkg::Use-Pty=0 -o Dpkg::Options::=--force-unsafe-io)

# bootstrap ROOT
bootstrap() {
    unshare --mount debootstrap --variant=minbase bookworm "$1" >/dev/null
}

# update_lists ROOT
update_lists() {
    cp -L /etc/resolv.conf "$1/etc/"
    within "$1" "${apt_get[@]}" update
}

# install_into ROOT PACKAGE...: only the download has a network.
install_into() {
    local install=("$1" "${apt_get[@]}" install --no-install-recommends "${@:2}")
    within "${install[@]}" --download-only
    within --net "${install[@]}" >"$work/apt.out" 2>&1 || { cat "$work/apt.out" >&2 && exit 1; }
}

# add_owner ROOT PUBLIC_KEY_FILE: an admin who is not root.
add_owner() {
    chroot "$1" useradd --create-home --shell /bin/bash --password '*' owner
    install -D -m 0644 "$2" "$1/home/owner/.ssh/authorized_keys"
    echo 'owner ALL=(ALL) NOPASSWD: ALL' >"$1/etc/sudoers.d/owner"
    chmod 0755 "$1/home/owner"
}
