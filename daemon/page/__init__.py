"""The live page and its endpoints, which run in a process of their own, and the blocks that reports share with it.

Python decides what is shown, as blocks. The browser only draws them, and sets every name as text.
"""
