"""The resource ledger and every admission policy. No OpenFlow, and no clock but `deadline`'s."""
