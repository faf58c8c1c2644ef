"""A field on a bench: the tests of the simulators send it dispatch by hand."""

import numpy as np
import pandas as pd

from gridtick.protocols import Packet
from gridtick.protocols.messages import Dispatch
from gridtick.simulators import Field
from rig import T0, trace_of


class FieldBench:
    """Times count from the start."""

    def __init__(self, site, speeds=(0,), step_s=None, **options):
        self._chunks, self.minutes, self.arrivals = [], [], []
        options |= {"on_minute": self.minutes.append, "step_s": step_s, "on_series": self._chunks.append}
        self.field = Field(site, trace_of(speeds), T0, **options)

    def run(self, until_s):
        while (now_s := self.field.due_s) <= T0 + until_s:
            self.arrivals += [(now_s - T0, packet) for packet in self.field.advance(now_s)]
        return self

    def tell(self, at_s, name, valid_for_s=1000, price_per_mwh=200, **fields):
        self.run(at_s - 1e-4)
        command = Dispatch(cycle=round(100 * at_s), valid_for_s=valid_for_s, price_per_mwh=price_per_mwh, **fields)
        self.field.receive(Packet(name, command), T0 + at_s)
        return self

    def finish(self, at_s):
        self.run(at_s - 1e-4)
        self.arrivals += [(at_s, packet) for packet in self.field.finish(T0 + at_s)]
        return self.field.summary()

    def sent(self, topic):
        """A row for each message, by its time of arrival."""
        kind, _, address = topic.partition("/")
        found = [(at_s, body) for at_s, (to, body) in self.arrivals if (body.kind, to) == (kind, address)]
        rows = [body.model_dump(exclude_unset=True) for _, body in found]
        return pd.DataFrame(rows, index=[round(at_s, 4) for at_s, _ in found])

    @property
    def series(self):
        columns = {name: np.concatenate([chunk[name] for chunk in self._chunks]) for name in self._chunks[0]}
        return pd.DataFrame(columns, index=(columns["time"] - T0).round(4))
