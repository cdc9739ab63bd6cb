"""Statistics over the replicas of a sweep."""
