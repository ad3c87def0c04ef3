"""Stand-ins for receivers that cannot be run here, or that must misbehave on cue."""

import gzip
import socketserver
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer


class _Serving:
    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=[0.05]).start()
        return self

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()


class HttpReceiver(_Serving, ThreadingHTTPServer):
    """`answer(body)` gives the status and text for a POST. `seen` has the status, path, login and body of each."""

    def __init__(self, answer=lambda _: (204, "")):
        super().__init__(("127.0.0.1", 0), _HttpHandler)
        self.answer, self.seen, self.url = answer, [], f"http://127.0.0.1:{self.server_port}"
        self.reply_headers = {"Location": "/elsewhere"}
        self.headers, self.fetched = [], []  # the headers of each POST, and the path of each GET

    @property
    def taken(self):
        return [body for status, *_, body in self.seen if status < 300]


class _HttpHandler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.fetched.append(self.path)
        self.send_response(204)
        self.end_headers()

    def do_POST(self):
        body = self.rfile.read(int(self.headers["Content-Length"]))
        body = (gzip.decompress(body) if self.headers["Content-Encoding"] else body).decode()
        status, text = self.server.answer(body)
        self.server.headers.append(self.headers)
        self.server.seen.append((status, self.path, self.headers["Authorization"], body))
        self.send_response(status)
        for name, value in self.server.reply_headers.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(text.encode())

    def log_message(self, *_):
        pass


_CONNECT, _PUBLISH, _SUBSCRIBE, _UNSUBSCRIBE = 1, 3, 8, 10


class StrictBroker(_Serving, socketserver.ThreadingTCPServer):
    """An MQTT broker that hangs up on a client with too many messages in flight, as AWS IoT does."""

    daemon_threads = True

    def __init__(self, most_in_flight, announces):
        super().__init__(("127.0.0.1", 0), _MqttHandler)
        self.most_in_flight, self.announces = most_in_flight, announces
        self.port, self.topics = self.server_address[1], []


class _MqttHandler(socketserver.BaseRequestHandler):
    def handle(self):
        in_flight = []
        while True:
            try:
                self.request.settimeout(0.02)
                first = self.request.recv(1)
            except TimeoutError:  # acknowledges only once the client has sent all that it dares
                for topic, identifier in in_flight:
                    self.server.topics.append(topic)
                    self.request.sendall(b"\x40\x02" + identifier)
                in_flight = []
                continue
            if not first or len(in_flight) > self.server.most_in_flight:
                return
            kind, body = first[0] >> 4, self._body()
            if kind == _CONNECT:
                self.request.sendall(self._welcome(version=body[6]))
                properties = b"\0" if body[6] == 5 else b""
            elif kind == _SUBSCRIBE:
                self.request.sendall(bytes([0x90, 3 + len(properties)]) + body[:2] + properties + b"\0")
            elif kind == _UNSUBSCRIBE:
                self.request.sendall(bytes([0xB0, 2 + 2 * len(properties)]) + body[:2] + 2 * properties)
            elif kind == _PUBLISH:
                end = 2 + int.from_bytes(body[:2])
                in_flight.append((body[2:end].decode(), body[end : end + 2]))
                if len(in_flight) > self.server.most_in_flight:
                    return

    def _welcome(self, version):
        if version < 5:
            return b"\x20\x02\x00\x00"
        if not self.server.announces:
            return b"\x20\x02\x00\x01"  # an old broker refuses the version
        return b"\x20\x06\x00\x00\x03\x21" + self.server.most_in_flight.to_bytes(2)

    def _body(self):
        self.request.settimeout(30)
        length, shift = 0, 0
        while True:
            (byte,) = self.request.recv(1)
            length, shift = length | (byte & 0x7F) << shift, shift + 7
            if byte < 0x80:
                break
        body = b""
        while len(body) < length and (more := self.request.recv(length - len(body))):
            body += more
        return body
