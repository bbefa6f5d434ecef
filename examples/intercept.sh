#!/bin/sh
# Runs a transparent proxy in an instance, and gives it the TCP connections to one port.
# Usage: intercept.sh PORT PROXY_PORT COMMAND...
# The proxy must take connections by TPROXY, and connect onwards from its client's address.
set -eu
port=$1 proxy_port=$2
shift 2

# Both of the proxy's connections end in this namespace, whatever their addresses say.
ip route add local default dev lo table 100
ip rule add priority 100 iif west ipproto tcp dport "$port" table 100
ip rule add priority 100 iif east ipproto tcp sport "$port" table 100
# What it sends to servers leaves by east. All else that it sends leaves by west.
ip rule add priority 100 iif lo ipproto tcp dport "$port" table 2

# The onward connection gets the mark of the client's, and so belongs to the same request.
nft -f - <<RULES
table ip intercept {
    map marks { type ipv4_addr . ipv4_addr : mark; flags dynamic, timeout; timeout 1h; }
    chain arrive { type filter hook prerouting priority mangle;
        iif west tcp dport $port jump remember
        iif west tcp dport $port socket transparent 1 accept
        iif west tcp dport $port tproxy to 127.0.0.1:$proxy_port accept
        iif west tcp dport $port drop
    }
    chain remember {
        tcp flags syn delete @marks { ip saddr . ip daddr : meta mark }
        update @marks { ip saddr . ip daddr : meta mark }
    }
    chain leave { type filter hook output priority mangle;
        tcp dport $port meta mark set ip saddr . ip daddr map @marks
    }
}
RULES

# Each instance gets its own pid files and shared memory.
mount -t tmpfs tmpfs /run
mount -t tmpfs tmpfs /dev/shm
exec "$@"
