"""What every layer shares: protocols, checks of arguments, subgoals and codecs."""
