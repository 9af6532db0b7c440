"""A model that its user keeps in one folder and teaches round by round. Start at `learner.Learner`."""
