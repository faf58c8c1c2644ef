"""The live page and its endpoints, which run in a process of their own."""
