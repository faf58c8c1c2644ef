"""Arguments and help of the commands that work on a coalition's files."""

from pathlib import Path
from typing import Annotated

import typer

from .file_flags import FileFlags, PriceFlags, WindFlags
from .options import AsJson, with_groups

app = typer.Typer()

_DAY_AHEAD = typer.Option(metavar="PRICE", help="The day-ahead price, per MWh.")
_SHORTFALL = typer.Option(metavar="PRICE", help="The price of a MWh of shortfall.")
_SURPLUS = typer.Option(metavar="PRICE", help="The price of a MWh of surplus.")
_PRICES = typer.Option(metavar="FILE", help="Market prices by time. Repeat it if they are in several files.")
Report = Annotated[Path | None, typer.Option(metavar="FILE", help="Also write a self-contained HTML report.")]
Currency = Annotated[
    str, typer.Option(metavar="CODE", help="Which columns to take from a price file that has several currencies.")
]


@app.command()
@with_groups
def settle(
    files: PriceFlags,
    file: Annotated[
        Path, typer.Argument(help="CSV: period, member, contract_mwh, actual_mwh, and penalties or prices.")
    ],
    rule: Annotated[
        str,
        typer.Option(
            help="cost-causation, cost-causation-zero-reward, proportional, statistically-robust, shapley, "
            "aumann-shapley, friedman-moulin or nucleolus."
        ),
    ] = "cost-causation",
    compare: Annotated[bool, typer.Option("--compare", help="Put every rule beside standing alone.")] = False,
    axioms: Annotated[bool, typer.Option("--axioms", help="Count the periods in which each axiom fails.")] = False,
    prices: Annotated[list[Path] | None, _PRICES] = None,
    day_ahead: Annotated[float | None, _DAY_AHEAD] = None,
    shortfall: Annotated[float | None, _SHORTFALL] = None,
    surplus: Annotated[float | None, _SURPLUS] = None,
    currency: Currency = "EUR",
    seed: Annotated[int, typer.Option(min=0, help="For Shapley shares of more than 20 members.")] = 0,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write each member's share of each period, as CSV.")
    ] = None,
    report: Report = None,
    as_json: AsJson = False,
) -> None:
    """Share a coalition's imbalance cost."""
    from ..experiments.coalition.settle import check_rule_name, compare_rules, load_periods, share_cost
    from ..protocols import InputError
    from ..reports.coalition.settle import comparison_headline, shares_headline, show_comparison, show_shares
    from .answer import Answer

    known_rule = check_rule_name(rule)
    if compare and out:
        raise InputError("--out: writes one rule's shares. Leave out --compare, and name the rule with --rule")
    periods = load_periods(file, prices, (day_ahead, shortfall, surplus), currency, files.hints())
    flags = {"rule": rule, "compare": compare, "axioms": axioms, "prices": prices, "currency": currency, "seed": seed}
    flags |= {"day_ahead": day_ahead, "shortfall": shortfall, "surplus": surplus, **vars(files)}
    answer = Answer("settle", [file, *(prices or ())], flags, report, as_json)
    if compare:
        answer.give(compare_rules(periods, axioms, seed), show_comparison, comparison_headline)
    else:
        answer.give(share_cost(periods, known_rule, axioms, seed, out), show_shares, shares_headline)


@app.command()
@with_groups
def bid(
    files: FileFlags,
    wind: WindFlags,
    file: Annotated[Path, typer.Argument(help="CSV: time, then each tenant's net demand in MW.")],
    day_ahead: Annotated[float, _DAY_AHEAD],
    shortfall: Annotated[float, _SHORTFALL],
    surplus: Annotated[float, _SURPLUS],
    site: Annotated[
        str | None,
        typer.Option("--site", metavar="SITE", help="Read FILE as requests a second, of this site's tenants."),
    ] = None,
    hour: Annotated[
        int | None, typer.Option(min=0, max=23, help="Table the coalitions for this hour, not the whole day.")
    ] = None,
    report: Report = None,
    as_json: AsJson = False,
) -> None:
    """Plan tenants' joint day-ahead bid, and their shares."""
    from ..experiments.coalition.bid import load_demand, plan_from_history
    from ..experiments.coalition.settle import flag_prices
    from ..reports.coalition.bid import bids_headline, show_bids
    from .answer import Answer

    flags = {"day_ahead": day_ahead, "shortfall": shortfall, "surplus": surplus, "site": site, "hour": hour}
    inputs = [Path(one) for one in (file, site, wind.wind) if one]
    answer = Answer("bid", inputs, flags | vars(wind) | vars(files), report, as_json)
    history, demand_mw = load_demand(file, site, wind.read(files), files.hints())
    plan = plan_from_history(history, demand_mw, flag_prices((day_ahead, shortfall, surplus)), hour)
    answer.give(plan, show_bids, bids_headline)


@app.command()
@with_groups
def contract(
    files: PriceFlags,
    file: Annotated[Path, typer.Argument(help="CSV: time, then each producer's output in MW.")],
    prices: Annotated[list[Path], _PRICES],
    day_ahead: Annotated[
        float | None, typer.Option(metavar="PRICE", help="Tomorrow's day-ahead price. Default: each hour's mean.")
    ] = None,
    currency: Currency = "EUR",
    as_json: AsJson = False,
) -> None:
    """Find each producer's own best day-ahead contract."""
    from ..experiments.coalition.contract import best_contracts
    from ..reports.coalition.bid import show_contracts
    from ..reports.terminal import print_blocks, print_json

    result = best_contracts(file, prices, day_ahead, currency, files.hints())
    if as_json:
        print_json(result)
    else:
        print_blocks(show_contracts(result))


@app.command()
def shift(
    file: Annotated[Path, typer.Argument(help="TOML: the front ends, the sites and their retailers' instructions.")],
    seed: Annotated[int, typer.Option(min=0, help="For the shares of more than 12 retailers.")] = 0,
    report: Report = None,
    as_json: AsJson = False,
) -> None:
    """Move work between data centers for one event, and share the gain."""
    from ..experiments.coalition.shift import shift_from_file
    from ..reports.coalition.shift import shift_headline, show_shift
    from .answer import Answer

    answer = Answer("shift", [file], {"seed": seed}, report, as_json)
    answer.give(shift_from_file(file, seed), show_shift, shift_headline)
