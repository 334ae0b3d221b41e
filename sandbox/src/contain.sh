#!/bin/sh
# Creates a container, runs it and removes it. The end of its standard input, which comes however the worker dies,
# removes it early. It leaves files in the current folder: `log` with the engine's complaints, `state` with what the
# engine says of the container at its end, and `killed` if it was ended early.
#
# Arguments: the engine, its global options as one word, the container's name, and the arguments for `create`.

executable=$1 options=$2 name=$3
shift 3
# shellcheck disable=SC2086
engine() { "$executable" $options "$@" 3<&- 4>&- 5>&-; }
remove() { engine rm --force --volumes "$name" 2>/dev/null; }

exec 3<&0 4>&2 5>&1 </dev/null >/dev/null 2>>log
# A service manager signals all of a unit's processes, and the container must still be removed.
trap : HUP INT TERM

if ! engine create "$@"; then
    remove
    exit
fi

(
    trap '' HUP TERM
    read -r _ <&3
    true >killed
    remove
    # The client may be stuck on output that nobody reads.
    read -r id <client && kill -s KILL "$id"
) 4>&- 5>&- 2>/dev/null &
watcher=$!

(
    read -r id _ </proc/self/stat
    echo "$id" >client
    # shellcheck disable=SC2086
    exec "$executable" $options start --attach "$name" >&5 2>&4 3<&- 4>&- 5>&-
)
true >client

engine container inspect --format '{{json .State}}' "$name" >state
# Podman does not record why a container did not start, but says it again.
if [ ! -e killed ] && [ "${executable##*/}" = podman ] && grep -q '"Status":"created"' state; then
    engine init "$name"
fi
remove
[ -e killed ] || kill -s KILL "$watcher"
wait
