"""Problems as planners take them, and the readers that make them from what users have."""
