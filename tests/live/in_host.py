"""Small things that a real host does. Run as a program inside one, with a role and its terms."""

import json
import os
import select
import socket
import struct
import sys
import time

_ARP, _ADD_SOURCE = 0x0806, 39


def command(lab, host, role, *terms):
    return lab.command(host, [sys.executable, "-IS", __file__, role, json.dumps(terms)])


def refused(address, port, dscp=0):
    """Whether a datagram to a port is answered with "connection refused"."""
    with socket.socket(type=socket.SOCK_DGRAM) as out:
        out.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, dscp << 2)
        out.connect((address, port))
        out.settimeout(0.3)
        for _ in range(4):
            try:
                out.send(b"anyone there?")
                out.recv(1)
            except TimeoutError:
                continue
            except ConnectionRefusedError:
                return True
    return False


def send(address, ports, dscp=0):
    with socket.socket(type=socket.SOCK_DGRAM) as out:
        out.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, dscp << 2)
        for port in ports:
            out.sendto(b"hello", (address, port))


def forge_errors(target, source, port, count):
    """Errors that say a datagram from `target` to a port of `source` was refused, with a load."""
    ends = socket.inet_aton(target) + socket.inet_aton(source)
    quoted = struct.pack("!BBHHHBBH", 0x45, 0, 28, 0, 0, 64, 17, 0) + ends
    message = b"\3\3\0\0\0\0\0\0" + quoted + struct.pack("!HHHH", 9, port, 8, 0) + bytes(1000)
    message = message[:2] + (-int.from_bytes(message) % 0xFFFF).to_bytes(2) + message[4:]
    with socket.socket(type=socket.SOCK_RAW, proto=socket.IPPROTO_ICMP) as out:
        for _ in range(count):
            out.sendto(message, (target, 0))
            time.sleep(0.001)


def count_errors():
    """The size of each ICMP packet that arrives before a line of input does."""
    with socket.socket(type=socket.SOCK_RAW, proto=socket.IPPROTO_ICMP) as tap:
        print(flush=True)
        sizes = []
        while select.select([tap, sys.stdin], [], [], 30)[0][:1] == [tap]:
            sizes.append(len(tap.recv(2000)))
        return sizes


def _arp_socket():
    (interface,) = (name for _, name in socket.if_nameindex() if name.endswith("-eth0"))
    wire = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(_ARP))
    wire.bind((interface, _ARP))
    return wire, wire.getsockname()[4]


def _request(mac, sender, wanted):
    head = b"\xff" * 6 + mac + struct.pack("!HHHBBH", _ARP, 1, 0x0800, 6, 4, 1)
    return head + mac + socket.inet_aton(sender) + bytes(6) + socket.inet_aton(wanted)


def is_free(address):
    """By RFC 5227, any packet from the address is a conflict, and so is another's check of it."""
    (wire, mac), wanted = _arp_socket(), socket.inet_aton(address)
    for _ in range(3):
        wire.send(_request(mac, "0.0.0.0", address))
        until = time.monotonic() + 0.5
        while select.select([wire], [], [], max(0, until - time.monotonic()))[0]:
            frame = wire.recv(100)
            rival = frame[28:32] == bytes(4) and frame[38:42] == wanted
            if frame[22:28] != mac and (frame[28:32] == wanted or rival):
                return False
    return True


def announce(address):
    wire, mac = _arp_socket()
    wire.send(_request(mac, address, address))


def watch(group, port, source=None):
    """Join, and print how long the first datagram takes. Leave once a line of input comes."""
    with socket.socket(type=socket.SOCK_DGRAM) as member:
        member.bind((group, port))
        member.settimeout(3)
        began, wish = time.monotonic(), socket.inet_aton(group) + bytes(4)
        if source:
            member.setsockopt(socket.IPPROTO_IP, _ADD_SOURCE, wish + socket.inet_aton(source))
        else:
            member.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, wish)
        try:
            member.recv(2000)
            print(time.monotonic() - began, flush=True)
        except TimeoutError:
            print("inf", flush=True)
        select.select([sys.stdin], [], [], 120)


if __name__ == "__main__":
    os.write(1, json.dumps(globals()[sys.argv[1]](*json.loads(sys.argv[2]))).encode())
