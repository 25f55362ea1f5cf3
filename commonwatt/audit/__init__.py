"""What each party could learn from a run."""
