"""What all methods share: the problem, batching, timelines, paths, sensitivities and compiling."""
