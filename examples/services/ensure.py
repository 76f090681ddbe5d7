import http.client
import json
import os
import socket
import subprocess
import sys

STATE = os.environ.get("HOLDFAST_DIR", "/var/lib/holdfast")


class Control(http.client.HTTPConnection):
    def connect(self):
        self.sock = socket.socket(socket.AF_UNIX)
        self.sock.connect(os.path.join(STATE, "control.sock"))


def ensure(id):
    """Returns the ID's HOST:PORT, or else its socket's path, once it is usable."""
    control = Control("holdfast")
    try:
        control.request("POST", "/v1/ensure", json.dumps({"id": id}))
        reply = json.load(control.getresponse())
    except (OSError, http.client.HTTPException):
        # No daemon runs, or it has just died. The command starts one, and asks again.
        command = ["holdfast", "ensure", "--json", "--dir", STATE, id]
        reply = json.loads(subprocess.run(command, stdout=subprocess.PIPE).stdout)
    finally:
        control.close()
    if reply.get("outcome") not in ("ready", "running"):
        raise RuntimeError(f"{id}: {reply.get('error', reply).get('message')}")
    return reply.get("address") or reply["socket"]


if __name__ == "__main__":
    print(ensure(sys.argv[1]))
