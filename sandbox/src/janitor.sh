#!/bin/sh
# Waits for the end of its standard input, which comes however the worker dies. Then it kills what is left in the
# cgroups that its arguments name, and removes them.

trap '' HUP INT TERM
read -r _

for group; do
    # A process that is stuck in a driver may take long to die. After a minute, the next worker clears up.
    tries=0
    while [ -d "$group" ] && ! rmdir "$group" && [ $((tries += 1)) -le 3000 ]; do
        while read -r member; do kill -s KILL "$member"; done <"$group/cgroup.procs"
        sleep 0.02
    done
done
