"""The resource ledger and every admission policy. Pure: no I/O, clock or OpenFlow."""
