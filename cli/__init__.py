"""Arguments, tables and progress; no logic."""
