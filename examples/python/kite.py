"""A small kite in Python's standard library, written from docs/protocol.md.

    kitemesh router --listen tcp://127.0.0.1:3211
    python3 kite.py 3211                      # offers `shout`, as the kite named python
    python3 kite.py 3211 math square '[4]'    # calls a method of another kite

It has no resumption, callbacks or streams, and its values are those of JSON, and bytes.
"""
import itertools
import json
import socket
import struct
import sys
import traceback
import uuid

OPEN, ACCEPT, REFUSE, DATA, PART, ACK, PING, BYE = range(1, 9)
CIRCUIT_OPEN, CIRCUIT_OPENED, CIRCUIT_DATA, CIRCUIT_CLOSE = range(16, 20)
CALL, RESULT, ERROR = 1, 2, 3
PART_BYTES = 256 * 1024

NUMBERS = dict(zip(range(0xCA, 0xD4), 'fdBHIQbhiq'))
SIZED = {0xC4: 'bB', 0xC5: 'bH', 0xC6: 'bI', 0xC7: 'xB', 0xC8: 'xH', 0xC9: 'xI', 0xD9: 'sB', 0xDA: 'sH', 0xDB: 'sI',
         0xDC: 'aH', 0xDD: 'aI', 0xDE: 'mH', 0xDF: 'mI'}


def pack(value):
    if value is None or isinstance(value, bool):
        return {None: b'\xc0', False: b'\xc2', True: b'\xc3'}[value]
    if isinstance(value, int) and 0 <= value < 128:
        return bytes([value])
    if isinstance(value, (int, float)):
        return struct.pack('>Bd', 0xCB, value)
    if isinstance(value, (str, bytes)):
        kind, data = (0xDB, value.encode()) if isinstance(value, str) else (0xC6, value)
        return struct.pack('>BI', kind, len(data)) + data
    if isinstance(value, dict):
        return struct.pack('>BI', 0xDF, len(value)) + b''.join(pack(k) + pack(v) for k, v in value.items())
    return struct.pack('>BI', 0xDD, len(value)) + b''.join(map(pack, value))


class Reader:
    def __init__(self, data):
        self.data, self.at = data, 0

    def take(self, size):
        self.at += size
        return self.data[self.at - size:self.at]

    def number(self, code):
        return struct.unpack('>' + code, self.take(struct.calcsize(code)))[0]

    def value(self):
        first = self.number('B')
        if first < 0x80 or first >= 0xE0:
            return first if first < 0x80 else first - 256
        if first in NUMBERS:
            return self.number(NUMBERS[first])
        if first in (0xC0, 0xC2, 0xC3):
            return None if first == 0xC0 else first == 0xC3
        if first in SIZED:
            kind, size = SIZED[first][0], self.number(SIZED[first][1])
        elif first >= 0xD4:
            kind, size = 'x', 1 << first - 0xD4
        else:
            kind, size = ('s', first & 31) if first >= 0xA0 else ('a' if first >= 0x90 else 'm', first & 15)
        if kind == 'm':
            return {self.value(): self.value() for _ in range(size)}
        if kind == 'a':
            return [self.value() for _ in range(size)]
        data = self.take(size + (kind == 'x'))
        # Every extension, `undefined` among them, is read as None.
        return data.decode() if kind == 's' else data if kind == 'b' else None


def frame(kind, first=0, second=0, payload=b''):
    return struct.pack('>BII', kind, first, second) + payload


class Session:
    """With the router, or with another kite over a circuit."""

    def __init__(self, kite, write):
        self.kite, self.write = kite, write
        self.sent = self.received = 0
        self.run, self.answers, self.open, self.error = b'', {}, False, None

    def send(self, message):
        data = pack(message)
        for at in range(0, len(data), PART_BYTES):
            kind = PART if at + PART_BYTES < len(data) else DATA
            self.write(frame(kind, self.sent, self.received, data[at:at + PART_BYTES]))
            self.sent += 1

    def receive(self, data):
        (kind, sequence, _), payload = struct.unpack_from('>BII', data), data[9:]
        if kind == OPEN:
            self.write(frame(ACCEPT, payload=pack({**self.kite.hello, 'session': uuid.uuid4().hex})))
        self.open = self.open or kind in (OPEN, ACCEPT)
        if kind in (REFUSE, BYE):
            self.error = Reader(payload).value()
        if kind in (DATA, PART) and sequence == self.received:
            self.received += 1
            self.run += payload
        if kind in (DATA, PART, PING):
            self.write(frame(ACK, self.sent, self.received))
        if kind == DATA:
            reader, self.run = Reader(self.run), b''
            while reader.at < len(reader.data):
                message = reader.value()
                if message:  # a zero is padding
                    self.handle(*message)

    def handle(self, kind, number=0, *items):
        if kind in (RESULT, ERROR):
            self.answers[number] = kind, items[0]
        elif kind == CALL:
            name, _timeout, args = items[:3]
            method = self.kite.methods.get(name)
            missing = {'type': 'methodNotFound', 'message': f'Method not found: {name}', 'mayHaveRun': False}
            try:
                answer = [RESULT, number, method(*args)] if method else [ERROR, number, missing]
            except Exception:
                traceback.print_exc()  # Its text may hold a secret, so it stays here.
                answer = [ERROR, number, {'type': 'genericError', 'message': 'Internal error', 'mayHaveRun': True}]
            if number:
                self.send(answer)


class Kite:
    def __init__(self, address, name, methods):
        self.socket = socket.create_connection(address)
        self.input = self.socket.makefile('rb')
        self.methods, self.circuits, self.numbers = methods, {}, itertools.count(1, 2)
        self.hello = {'kite': {'id': str(uuid.uuid4()), 'name': name}, 'methods': list(methods)}
        mesh = {'versions': [1], 'rank': 0}
        ping = {'kite': self.hello['kite'], 'withArgs': [], 'responseCallback': '[Function]', 'mesh': mesh}
        self.write(json.dumps({'method': 'kite.ping', 'arguments': [ping], 'callbacks': {}, 'links': []}).encode())
        self.read()  # the router's greeting
        self.router = Session(self, self.write)
        self.start(self.router)

    def write(self, message):
        self.socket.sendall(struct.pack('>I', len(message)) + message)

    def read(self):
        size = self.input.read(4)
        if not size:
            raise ConnectionError('The router has gone')
        return self.input.read(struct.unpack('>I', size)[0])

    def circuit(self, number):
        self.circuits[number] = Session(self, lambda data: self.write(frame(CIRCUIT_DATA, number, len(data), data)))
        return self.circuits[number]

    def step(self):
        """Handles one message of the link."""
        message = self.read()
        if message[0] < CIRCUIT_OPEN:
            return self.router.receive(message)
        reader = Reader(message)
        while reader.at < len(message):
            kind, number = reader.number('B'), reader.number('I')
            payload = reader.take(reader.number('I'))
            if kind == CIRCUIT_OPEN:
                self.circuit(number)
            elif kind == CIRCUIT_DATA and number in self.circuits:
                self.circuits[number].receive(payload)
            elif kind == CIRCUIT_CLOSE and number in self.circuits:
                self.circuits.pop(number).error = Reader(payload).value() if payload else {'message': 'It has gone'}

    def wait(self, session, done):
        while not done():
            if session.error:
                raise RuntimeError(session.error['message'])
            self.step()

    def start(self, session):
        session.write(frame(OPEN, payload=pack(self.hello)))
        self.wait(session, lambda: session.open)

    def ask(self, session, method, args):
        number = next(self.numbers)
        session.send([CALL, number, method, 0, args])
        self.wait(session, lambda: number in session.answers)
        kind, value = session.answers.pop(number)
        if kind == ERROR:
            raise RuntimeError(value['message'])
        return value

    def tell(self, name, method, args):
        """Calls a kite of that name, in a session of its own."""
        kites = self.ask(self.router, 'getKites', [{'query': {'name': name}}])['kites']
        if not kites:
            raise RuntimeError(f'No kite is named {name}')
        number, target = next(self.numbers), pack({'to': kites[0]['kite']['id']})
        self.write(frame(CIRCUIT_OPEN, number, len(target), target))
        session = self.circuit(number)
        try:
            self.start(session)
            return self.ask(session, method, args)
        finally:
            session.write(frame(BYE, session.sent, session.received, pack({'type': 'disconnect', 'message': 'Done'})))
            self.write(frame(CIRCUIT_CLOSE, number))
            self.circuits.pop(number, None)


if __name__ == '__main__':
    port, *call = sys.argv[1:]
    me = Kite(('127.0.0.1', int(port)), 'python-caller' if call else 'python', {'shout': str.upper})
    if call:
        print(json.dumps(me.tell(call[0], call[1], json.loads(call[2]))))
    else:
        print('Serving', flush=True)
        me.wait(me.router, lambda: False)
