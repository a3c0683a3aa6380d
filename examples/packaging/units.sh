#!/bin/sh
# shellcheck disable=SC2086,SC2154 # `build` puts this file in each maintainer script, after a list in $units

# A unit that fails says so itself, and must not leave the package half installed.
tell_systemd() {
    [ ! -d /run/systemd/system ] || deb-systemd-invoke "$@" || true
}

reload_systemd() {
    [ ! -d /run/systemd/system ] || systemctl daemon-reload || true
}

# New units are enabled and started. The others keep the admin's choice, and restart only if they run.
set_up_units() {
    new='' known=''
    for unit in $units; do
        if deb-systemd-helper debian-installed "$unit"; then known="$known $unit"; else new="$new $unit"; fi
    done
    [ -z "$new" ] || deb-systemd-helper enable $new
    reload_systemd
    [ -z "$known" ] || tell_systemd try-restart $known
    [ -z "$new" ] || tell_systemd start $new
}

stop_units() {
    tell_systemd stop $units
}

forget_units() {
    deb-systemd-helper purge $units
    reload_systemd
}
