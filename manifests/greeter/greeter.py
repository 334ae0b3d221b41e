#!/usr/bin/env python3
"""Serves greeter.proto through the frames of docs/hosting.md, one call at a time."""

import itertools
import os
import socket
import sys
from typing import Any

Fields = dict[int, Any]
ID, HELLO, CALL, MESSAGE, CREDIT, END, CANCEL = 1, 2, 4, 5, 6, 7, 8
UNARY, SERVER_STREAM = 0, 2

host = socket.socket(fileno=int(os.environ.pop("TROUPE_HOST_FD")))
host.set_inheritable(False)
incoming = host.makefile("rb")
own_ids = itertools.count(1, 2)
waiting: list[Fields] = []


def varint(number: int) -> bytes:
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + varint(number >> 7)


def field(number: int, value: int | str | bytes) -> bytes:
    if isinstance(value, int):
        return varint(number << 3) + varint(value)
    data = value.encode() if isinstance(value, str) else value
    return varint(number << 3 | 2) + varint(len(data)) + data


def parse(data: bytes) -> Fields:
    def number() -> int:
        byte = next(rest)
        return byte if byte < 128 else byte & 127 | number() << 7

    fields: Fields = {}
    rest = iter(data)
    for first in rest:
        key = first if first < 128 else first & 127 | number() << 7
        size = {1: 8, 5: 4}.get(key & 7) or number()
        fields[key >> 3] = size if key & 7 == 0 else bytes(itertools.islice(rest, size))
    return fields


def send(call_id: int, body: int, value: int | bytes) -> None:
    frame = field(ID, call_id) + field(body, value)
    host.sendall(len(frame).to_bytes(4, "big") + frame)


def receive(call_id: int | None = None) -> Fields:
    """The next frame about that call, or else the next call."""
    while call_id is not None or not waiting:
        if not (length := incoming.read(4)):
            sys.exit()
        frame = parse(incoming.read(int.from_bytes(length, "big")))
        if CALL in frame:
            waiting.append(frame)
        elif frame.get(ID, 0) == call_id:
            return frame
    return waiting.pop(0)


def spell(call_id: int, text: str, credit: int) -> None:
    send(call_id, CREDIT, 0)
    for letter in text:
        while credit <= 0:
            if CANCEL in (frame := receive(call_id)):
                return
            credit += frame.get(CREDIT, 0)
        send(call_id, MESSAGE, message := field(1, letter))
        credit -= len(message) + 256


def call(address: str, route: str, request: bytes) -> bytes:
    """Returns the End, which holds the reply or the failure."""
    send(call_id := next(own_ids), CALL, field(1, field(1, route)) + field(2, request) + field(6, field(1, address)))
    return bytes(receive(call_id)[END])


def serve(call_id: int, request: Fields) -> bytes:
    """Returns the End."""
    route, payload = parse(request[1])[1].decode(), request.get(2, b"")
    text = parse(payload).get(1, b"").decode()
    if route.endswith("Relay"):
        return call("acme:Echo:1", "echo.Echo.Say", payload)
    if route.endswith("Spell"):
        spell(call_id, text, request.get(4, 0))
        return b""
    return field(1, field(1, f"Hello, {text}, from {parse(request[5])[1].decode()}"))


kinds = {"Greet": UNARY, "Spell": SERVER_STREAM, "Relay": UNARY}
methods = b"".join(field(3, field(1, f"greeter.Greeter.{name}") + field(2, kind)) for name, kind in kinds.items())
send(0, HELLO, field(1, 1) + methods + field(4, "*:*:*"))
while True:
    frame = receive()
    send(frame[ID], END, serve(frame[ID], parse(frame[CALL])))
