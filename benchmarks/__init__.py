"""Speed targets, each as a ratio to a peer doing the same work in the same run."""
