"""Running any option by call and return."""
