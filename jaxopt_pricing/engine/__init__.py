"""What all methods share: the problem, its solution, timelines, paths and sensitivities."""
