"""A tenant that keeps the body of each POST in SQLite, and lists them all for a GET."""
import http.server
import os
import socketserver
import sqlite3
import threading

database = sqlite3.connect("notes.db", check_same_thread=False, isolation_level=None)
database.execute("PRAGMA journal_mode = WAL")
database.execute("CREATE TABLE IF NOT EXISTS notes (body TEXT)")
turn = threading.Lock()


class Handler(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"])).decode()
        self.answer("INSERT INTO notes VALUES (?)", body)

    def do_GET(self):
        self.answer("SELECT body FROM notes")

    def answer(self, statement, *values):
        with turn:
            rows = database.execute(statement, values).fetchall()
        text = "".join(body + "\n" for body, in rows).encode()
        self.send_response(200)
        self.send_header("Content-Length", str(len(text)))
        self.end_headers()
        self.wfile.write(text)

    def log_message(self, *_):
        pass


class Server(socketserver.ThreadingUnixStreamServer):
    request_queue_size = 128


Server(os.environ["HOLDFAST_SOCKET"], Handler).serve_forever()
