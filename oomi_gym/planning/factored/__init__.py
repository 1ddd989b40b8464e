"""Planning without a table."""
