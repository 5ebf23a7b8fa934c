#!/bin/sh
# Starts the server in the image. docs/operating.md describes the rules.
set -eu

unprivileged=10001

# This script is also the first `natsd` on PATH, for a command that replaces the entry point.
case $0 in natsd | */natsd) set -- natsd "$@" ;; esac

# The first argument may name the server or another program. Anything else is for the server.
server=
case ${1-} in
'' | -*) ;;
natsd)
    server=/usr/local/bin/natsd
    shift
    ;;
nats-server | /nats-server | /usr/local/bin/natsd | /usr/local/bin/nats-server)
    server=$1
    shift
    ;;
*) if command -v "$1" >/dev/null; then exec "$@"; fi ;;
esac

# The two official images have their default config at different paths. Either may be replaced.
if [ $# -eq 0 ] && [ -z "$server" ]; then
    if [ -f /etc/nats/nats-server.conf ] && cmp -s /nats-server.conf /usr/share/natsd/nats-server.conf; then
        set -- --config /etc/nats/nats-server.conf
    else
        set -- --config /nats-server.conf
    fi
fi

# Prints the paths in the flags and in the config file, one on each line.
paths() {
    flag=
    for argument; do
        case $argument in
        -*=*) flag=${argument%%=*} argument=${argument#*=} ;;
        -*) flag=$argument && continue ;;
        esac
        flag=${flag#-}
        case ${flag#-} in
        c | config)
            printf '%s\n' "$argument"
            [ ! -f "$argument" ] || sed 's/#.*//' "$argument" |
                grep -oiE "\b(store|store_?dir|dir|creds|credentials|operator|[a-z]+_?file)[\"']?[ :=]+[\"']?[^ ,;\"'{}]+" |
                sed -E "s/.*[ :=\"']//"
            ;;
        sd | store_dir | l | log | P | pid | ports_file_dir | tlscert | tlskey | tlscacert)
            printf '%s\n' "$argument"
            ;;
        esac
        flag=
    done
}

# Prints the working directory: the volume, unless the first relative path that starts in either
# place starts in the root, where the official images run.
working_directory() {
    paths "$@" | {
        while read -r path; do
            path=${path#./}
            start=${path%%/*}
            case $start in '' | . | ..) continue ;; esac
            if [ -e "/data/$start" ]; then break; fi
            if [ -e "/$start" ]; then echo / && return; fi
        done
        echo /data
    }
}

if [ "$PWD" = / ] && [ -x /data ]; then
    cd "$(working_directory "$@")"
fi

# A volume that the unprivileged user has written to stays that user's.
if [ "$(id -u)" -eq 0 ] && [ -n "$(find /data -mindepth 1 -maxdepth 1 -user $unprivileged -print -quit 2>/dev/null)" ]; then
    # Secrets may be readable only through an added group, such as a pod's fsGroup.
    groups=$({ echo $unprivileged && id -G; } | tr ' ' '\n' | grep -vx 0 | paste -sd ,)
    drop="setpriv --reuid=$unprivileged --regid=$unprivileged --groups=$groups"
    if ! $drop true; then
        echo "/data has files of the user $unprivileged: run the container as that user" >&2
        exit 1
    fi
    exec $drop "${server:-/usr/local/bin/natsd}" "$@"
fi
exec "${server:-nats-server}" "$@"
