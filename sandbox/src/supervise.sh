#!/bin/sh
# Runs its arguments, ends whatever they leave behind, and exits with their status. The end of its standard input,
# which comes however the worker dies, ends them early. On Linux it is a subreaper, so every orphan becomes its child.
#
# The first argument is a number of cgroups, open from descriptor 5 on. The program joins them and the supervisor does
# not, so that it can still act when the program has used up its memory or processes.

troupe_cgroups=$1
shift

# Fails when there is no child that it can kill, other than $1.
kill_children() {
    children='' killed=false
    read -r children <"/proc/$$/task/$$/children"
    for child in $children; do
        [ "$child" != "$1" ] && kill -s KILL "$child" && killed=true
    done
    $killed
}

# Sleeping is also when the shell reaps.
pause() { PATH=/usr/bin:/bin:$PATH sleep 0.005; }

# The shell's own remarks, such as "Killed", are not the program's output.
exec 3<&0 4>&2 </dev/null 2>/dev/null

(
    trap '' HUP TERM USR1 USR2
    read -r _ <&3
    read -r watcher _ </proc/self/stat
    while [ -r "/proc/$$/task/$$/children" ]; do
        kill_children "$watcher"
        pause
    done
    kill -s KILL 0
) >/dev/null 4>&- &

# A program may signal its whole process group.
trap : HUP INT QUIT TERM USR1 USR2
(
    while [ "$troupe_cgroups" -gt 0 ]; do
        echo 0 >&$((4 + troupe_cgroups)) || { echo 'troupe: cannot join the cgroup that limits the job' >&4 && exit 125; }
        troupe_cgroups=$((troupe_cgroups - 1))
    done
    exec "$@" 2>&4 3<&- 4>&- 5>&- 6>&- 7>&-
)
status=$?

while kill_children ''; do pause; done
exit "$status"
