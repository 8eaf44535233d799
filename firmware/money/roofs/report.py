"""One self-contained page that explains a plan to a residents' meeting."""

import re
from collections.abc import Iterable, Sequence
from html import escape
from importlib.resources import files

from firmware.money.roofs import charts
from firmware.money.roofs.figures import (
    SPLIT_NAMES,
    lines_of,
    method_sentence,
    pool_sentence,
    table_of,
)
from firmware.money.roofs.home import Home
from firmware.money.roofs.plan import Plan
from firmware.traces.context import counted, listed


def render_report(plan: Plan, homes: Sequence[Home], currency: str) -> str:
    currency += "\u00a0" if currency[-1:].isalpha() else ""
    lines = lines_of(plan)
    style = (files(__package__) / "report.css").read_text(encoding="utf-8")
    sections = [
        _section(
            "What each home pays",
            "Alone, each home would put panels on its own roof and buy the rest of its electricity. "
            "Together, the group uses the best roofs first. Figures are for one year.",
            charts.cost_bars(lines, currency),
        ),
        _section(
            "Where the panels go",
            "Each mark is a place for a panel: the taller, the more it would yield. A panel is "
            f"worth buying above {plan.terms.panel_cost / plan.terms.price:,.0f} kWh a year.",
            charts.roof_strips(plan, homes),
        ),
        _section(
            "Why these shares",
            "A home's fair share (its Shapley value) is what it adds to the saving, averaged over "
            "every order in which the homes could have joined. That rewards both a good roof and "
            f"the demand that makes use of one; simpler splits reward only one. {method_sentence(plan)}",
            charts.split_dots(lines, currency) + _breakaways(plan, currency),
        ),
        _section(
            "The credit pool",
            "Homes pay their spare net-metering credit into one pool and draw on it when they fall "
            f"short. Credit cannot be backdated, so the start month matters. {pool_sentence(plan)}",
            charts.pool_chart(plan.pool)
            + "<h3>kWh to buy in a year, by start month</h3>"
            + charts.start_months(plan.pool),
        ),
        _section(
            "All the figures",
            "The last three columns are the yearly saving, split in three ways.",
            _table(plan),
        ),
        _section("What this rests on", "", _bullets([*_assumptions(plan, currency), *plan.notes])),
    ]
    warnings = "".join(f'<p class="warning">{_prose(text)}</p>' for text in plan.warnings)
    return (
        '<!doctype html>\n<html lang="en">\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>Shared solar plan</title>\n<style>\n{style}</style>\n"
        f"{_header(plan, currency)}\n<main>{warnings}\n{''.join(sections)}</main>\n</html>\n"
    )


def _prose(text: str) -> str:
    return re.sub("`([^`]*)`", r"<b>\1</b>", escape(text))


def _section(title: str, introduction: str, body: str) -> str:
    lead = f"<p>{_prose(introduction)}</p>" if introduction else ""
    return f"<section><h2>{title}</h2>{lead}{body}</section>\n"


def _bullets(items: Iterable[str]) -> str:
    return f'<ul class="plain">{"".join(f"<li>{_prose(item)}</li>" for item in items)}</ul>'


def _header(plan: Plan, currency: str) -> str:
    roofs = sum(home.panels > 0 for home in plan.homes)
    cut = plan.saving / (plan.cost_alone or 1)
    covered = plan.generation_kwh / (plan.demand_kwh or 1)
    tiles = [
        (
            f"{currency}{plan.cost:,.0f}",
            f"a year together, against {currency}{plan.cost_alone:,.0f} alone",
        ),
        (
            counted(plan.panels, "panel"),
            f"on {counted(roofs, 'roof')}, against {plan.panels_alone:,} alone",
        ),
        (
            f"{currency}{plan.investment:,.0f}",
            f"to install {plan.panels * plan.terms.panel_watts / 1000:,.1f} kW",
        ),
        (f"{covered:.0%}", f"of the {plan.demand_kwh:,.0f} kWh used in a year is generated"),
    ]
    headline = f"Together we save {currency}{plan.saving:,.0f} a year, {cut:.1%} of our costs"
    if plan.saving < 0.5:
        headline = "Sharing these roofs saves nothing"
    return (
        f"<header><p>Shared solar plan for {counted(len(plan.homes), 'home')}</p>"
        f"<h1>{escape(headline)}</h1><dl>"
        + "".join(
            f"<div><dt>{escape(big)}</dt><dd>{escape(small)}</dd></div>" for big, small in tiles
        )
        + "</dl></header>"
    )


def _breakaways(plan: Plan, currency: str) -> str:
    found = {group.split: group for group in plan.breakaways}
    verdicts = [
        f"`{name}`: {listed(group.homes, 6).replace('`', '')} would gain "
        f"{currency}{group.gain:,.2f} a year between them by leaving."
        if (group := found.get(split))
        else f"`{name}`: no subgroup {'would' if plan.orders is None else 'was found to'} gain by leaving."
        for split, name in SPLIT_NAMES.items()
    ]
    return f"<h3>Would anyone rather leave?</h3>{_bullets(verdicts)}"


def _table(plan: Plan) -> str:
    headings, rows = table_of(plan)
    head = "".join(f'<th scope="col">{heading}</th>' for heading in headings)
    body = "".join(
        f'<tr><th scope="row">{escape(name)}</th>{"".join(f"<td>{c}</td>" for c in cells)}</tr>'
        for name, *cells in rows
    )
    return f'<div class="wide"><table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table></div>'


def _assumptions(plan: Plan, currency: str) -> list[str]:
    terms = plan.terms
    cap = (
        [f"A roof takes at most {terms.max_panels} panels."] if terms.max_panels is not None else []
    )
    return [
        f"A {terms.panel_watts:g} W panel costs {currency}{terms.cost_per_watt:,.2f} a watt and lasts "
        f"{terms.years:g} years: {currency}{terms.panel_cost:,.2f} a year, with no interest or upkeep.",
        f"Electricity from the grid costs {currency}{terms.price:g} a kWh. Exports earn credit at "
        "the same price, and the utility lets homes pass it to one another.",
        "The last panel is left out where buying the remaining energy is cheaper."
        if terms.skip_last_panel
        else "The last panel is bought even if only part of its yield is needed.",
        *cap,
    ]
