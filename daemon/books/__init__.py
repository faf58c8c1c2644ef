"""Metering, prices, settling, planning and events, and the ledger under them."""
