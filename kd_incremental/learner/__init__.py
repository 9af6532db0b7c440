"""A model that its user keeps in one folder, and that learns round by round. Start at `learner.Learner`."""
