"""Readers of topologies, tables and MATPOWER cases, as people save them."""
