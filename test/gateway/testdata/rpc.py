"""A gRPC server on $PORT that says who it is; or, given ADDRESS and perhaps NAME and CERT, its client."""

import os
import sys
from concurrent import futures

import grpc

if len(sys.argv) == 1:

    def answer(requests, _context):
        for request in requests:
            yield os.environ["HOLDFAST_ID"].encode() + b":" + request

    server = grpc.server(futures.ThreadPoolExecutor(2))
    handlers = {"Chat": grpc.stream_stream_rpc_method_handler(answer)}
    server.add_generic_rpc_handlers([grpc.method_handlers_generic_handler("test.Who", handlers)])
    server.add_insecure_port("127.0.0.1:" + os.environ["PORT"])
    server.start()
    server.wait_for_termination()

options = [("grpc.enable_http_proxy", 0)]
if len(sys.argv) == 2:
    channel = grpc.insecure_channel("ipv4:" + sys.argv[1], options)
else:
    with open(sys.argv[3], "rb") as file:
        trust = grpc.ssl_channel_credentials(file.read())
    channel = grpc.secure_channel("ipv4:" + sys.argv[1], trust, options + [("grpc.ssl_target_name_override", sys.argv[2])])
with channel:
    print(*(reply.decode() for reply in channel.stream_stream("/test.Who/Chat")(iter([b"one", b"two"]))))
