"""Learning A from the Rippa loss, and the hook that then runs the greedy pass."""
