"""`gridtick bench`: each piece of work beside a peer, in the same run. docs/performance.md has the method."""
