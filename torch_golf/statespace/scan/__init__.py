"""The parallel-scan engine in plain torch: O(n) work, O(log n) depth, no host synchronisation."""
