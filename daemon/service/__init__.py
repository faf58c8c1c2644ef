"""What drives the controller: asyncio, lock-step, worker processes, health and recordings."""
