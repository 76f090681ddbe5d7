"""A WSGI app with state of its own: POST adds a line, and every answer is the whole book."""
import os


def app(request, respond):
    respond("200 OK", [("Content-Type", "text/plain; charset=utf-8")])
    if request["PATH_INFO"] == "/healthz":
        return [b"ok\n"]
    with open(os.environ["HOLDFAST_DATA_DIR"] + "/book.txt", "ab+") as book:
        if request["REQUEST_METHOD"] == "POST":
            book.write(request["wsgi.input"].read(1024) + b"\n")
        book.seek(0)
        return [book.read()]
