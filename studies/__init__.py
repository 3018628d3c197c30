"""Many runs, or a view of one: compare, verify, sweep, margin, tune and report."""
