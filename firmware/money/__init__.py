"""Tariffs, the ledger, statements and roof planning."""
