"""A server on $PORT or $HOLDFAST_SOCKET that does as the first line of a connection says."""

import os
import socket

if "PORT" in os.environ:
    server = socket.create_server(("127.0.0.1", int(os.environ["PORT"])))
else:
    server = socket.create_server(os.environ["HOLDFAST_SOCKET"], family=socket.AF_UNIX)

while True:
    conn, _ = server.accept()
    with conn, conn.makefile("rb") as stream:
        order = stream.readline().strip()
        if order == b"count":  # answers only after the end of its input
            conn.sendall(b"%d\n" % len(stream.read()))
        elif order == b"listen":  # finishes writing first
            conn.shutdown(socket.SHUT_WR)
            heard = stream.read()
            with open("heard", "wb") as file:
                file.write(heard)
        elif order == b"leave":
            conn.sendall(b"bye\n")
