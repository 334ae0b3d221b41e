"""`delay.py SECONDS FD FD` passes packets between two TUN devices, each that much later."""

import os
import select
import sys
import time
from collections import deque

LARGEST_PACKET = 66_000
READS_AT_ONCE = 64


def main(delay: float, near: int, far: int) -> None:
    on_their_way: deque[tuple[float, int, bytes]] = deque()
    while True:
        wait = max(0.0, on_their_way[0][0] - time.monotonic()) if on_their_way else None
        for device in select.select([near, far], [], [], wait)[0]:
            due = time.monotonic() + delay
            try:
                for _ in range(READS_AT_ONCE):
                    on_their_way.append((due, near + far - device, os.read(device, LARGEST_PACKET)))
            except BlockingIOError:
                pass
        now = time.monotonic()
        while on_their_way and on_their_way[0][0] <= now:
            _, device, packet = on_their_way.popleft()
            os.write(device, packet)


if __name__ == "__main__":
    main(float(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3]))
