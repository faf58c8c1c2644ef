"""What drives the controller: the live service on asyncio, lock-step, and the stepper that replay uses.

`service` starts and stops the live daemon's parts: `feed` thins its inputs, `cycles` ticks, `power_flows` and
`bookkeeping` ask the `workers`, `ledger_writer` stores, `claim` keeps a second daemon out, and `status` says how it is.
`recording` writes a run down, and `playback` plays it again.
"""
