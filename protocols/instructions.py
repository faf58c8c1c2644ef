"""A retailer's instruction for a demand-response event, as files and messages both give it."""

from typing import Annotated, Self

from pydantic import BaseModel, Field, model_validator

from ..market import Instruction
from ..market.cluster import allowed_changes, marginal_profits
from .fields import Conflict

PerKwh = Annotated[float, Field(ge=-1000, le=1000)]
Energy = Annotated[float, Field(ge=0, le=1e9)]

_PROFITS = ("reduction_profit_per_kwh", "increase_profit_per_kwh"), ("real_time_price_per_kwh",)
_LIMITS = (
    ("max_reduction_kwh", "max_increase_kwh"),
    ("demand_kwh", "day_ahead_kwh", "permitted_deviation_kwh", "capacity_kwh"),
)


class InstructionFields(BaseModel):
    """The profits and the limits are each given directly, or by the figures that they follow from."""

    reduction_profit_per_kwh: PerKwh | None = None
    increase_profit_per_kwh: PerKwh | None = None
    real_time_price_per_kwh: PerKwh | None = None
    reduction_reward_per_kwh: PerKwh = 0.0
    increase_fine_per_kwh: PerKwh = 0.0
    max_reduction_kwh: Energy | None = None
    max_increase_kwh: Energy | None = None
    demand_kwh: Energy | None = None
    day_ahead_kwh: Energy | None = None
    permitted_deviation_kwh: Energy | None = None
    capacity_kwh: Energy | None = None

    @property
    def silent(self) -> bool:
        return self.model_fields_set.isdisjoint(InstructionFields.model_fields)

    @model_validator(mode="after")
    def _one_form_of_each(self) -> Self:
        for direct, derived in () if self.silent else (_PROFITS, _LIMITS):
            given = {key for key in (*direct, *derived) if getattr(self, key) is not None}
            if given not in (set(direct), set(derived)):
                raise Conflict((), f"give either {' and '.join(direct)}, or {', '.join(derived)}")
        if self.real_time_price_per_kwh is None and (self.reduction_reward_per_kwh or self.increase_fine_per_kwh):
            raise Conflict(
                (), "a reward or a fine goes with real_time_price_per_kwh. Given profits already include them"
            )
        return self

    def instruction(self, retail_price_per_kwh: float) -> Instruction:
        def values(keys: tuple[str, ...]) -> list[float]:
            return [getattr(self, key) for key in keys]

        profits = values(_PROFITS[0])
        limits = values(_LIMITS[0])
        if (real_time := self.real_time_price_per_kwh) is not None:
            profits = marginal_profits(
                retail_price_per_kwh, real_time, self.reduction_reward_per_kwh, self.increase_fine_per_kwh
            )
        return Instruction(*profits, *(limits if self.demand_kwh is None else allowed_changes(*values(_LIMITS[1]))))
