#!/usr/bin/env python3
"""A worker that reports over the dnode socket, whose path is its second argument."""
import json
import socket
import sys

backup = json.loads(sys.argv[1])

with socket.socket(socket.AF_UNIX) as kite:
    kite.connect(sys.argv[2])

    def call(method: str, *args: object) -> None:
        kite.sendall(json.dumps({"method": method, "arguments": args}).encode() + b"\n")

    for done in range(backup["files"]):
        call("progress", done + 1, backup["files"])
    print(f"Reported on {backup['files']} files")
    call("emit", "reported", {"ok": True})
    # Closing with the other end's greeting unread would reset the socket.
    kite.shutdown(socket.SHUT_WR)
    while kite.recv(4096):
        pass
