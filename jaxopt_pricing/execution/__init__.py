"""Batching, threads, compiling and the disk cache. Without them, only the speed would change."""
