"""A server on $PORT or $HOLDFAST_SOCKET that speaks first, and then does as each line says.

It does not listen while the file "slow" exists.
"""

import hashlib
import os
import socket
import struct
import threading
import time

ID = os.environ["HOLDFAST_ID"]


def note(text):
    with open("journal", "a") as journal:
        journal.write(f"{ID} {text}\n")


def await_file(name):
    while not os.path.exists(name):
        time.sleep(0.005)


def serve(conn):
    with conn, conn.makefile("rb") as stream:
        conn.sendall(f"{ID}\n".encode())
        for line in stream:
            order = line.strip()
            if order == b"digest":  # answers only after the end of its input, and when it is released
                digest = hashlib.sha256(stream.read()).hexdigest()
                note("hold")
                await_file("release")
                conn.sendall(digest.encode())
            elif order == b"listen":  # finishes writing first
                conn.shutdown(socket.SHUT_WR)
                try:
                    note("heard " + stream.read().decode())
                except ConnectionResetError:
                    note("was reset")
            elif order == b"cling":  # never closes
                stream.read()
                threading.Event().wait()
            elif order == b"reset":
                conn.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
                return
            elif order == b"leave":
                return
            else:
                note(order.decode())
                conn.sendall(line)


def serve_quietly(conn):
    try:
        serve(conn)
    except OSError:
        pass


note("start")
while os.path.exists("slow"):
    time.sleep(0.005)
if "PORT" in os.environ:
    server = socket.create_server(("127.0.0.1", int(os.environ["PORT"])))
else:
    server = socket.create_server(os.environ["HOLDFAST_SOCKET"], family=socket.AF_UNIX)
while True:
    threading.Thread(target=serve_quietly, args=(server.accept()[0],), daemon=True).start()
