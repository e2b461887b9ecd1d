"""The options that several commands share, and the types of their values."""

import copy
import math
from collections.abc import Callable
from typing import Any, Literal

import click
from click import Context, Parameter

HOW = click.Choice(["sum", "mean", "first", "last"], case_sensitive=False)
LEVEL = click.FloatRange(0, 1, min_open=True, max_open=True)
COUNT = click.IntRange(min=1)


class NumbersType(click.ParamType):
    """Numbers with commas between them."""

    def __init__(
        self, kind: Callable[[str], float], name: str, example: str, count: int | None = None
    ) -> None:
        self.kind, self.name, self.example, self.count = kind, name, example, count

    def convert(
        self, value: str | tuple[float, ...], param: Parameter | None, ctx: Context | None
    ) -> tuple[float, ...]:
        if isinstance(value, tuple):
            return value
        try:
            numbers = tuple(map(self.kind, value.strip("()[] ").replace(",", " ").split()))
        except ValueError:
            numbers = ()
        if not numbers or self.count not in (None, len(numbers)) or math.inf in map(abs, numbers):
            self.fail(f"expected {self.name}, such as {self.example}; got {value!r}", param, ctx)
        return numbers


class LengthsType(NumbersType):
    """Window lengths: one, a list, or a range that includes both ends."""

    def __init__(self) -> None:
        super().__init__(int, "lengths", "3 or 1,2,4 or 1:4")

    def convert(
        self, value: str | tuple[float, ...], param: Parameter | None, ctx: Context | None
    ) -> tuple[float, ...]:
        if isinstance(value, tuple):
            return value
        ranged = ":" in value
        numbers = tuple(map(int, super().convert(value.replace(":", ","), param, ctx)))
        if ranged and not (len(numbers) == 2 and 0 <= numbers[1] - numbers[0] < 10_000):
            self.fail(f"expected a range from low to high, such as 1:4; got {value!r}", param, ctx)
        if min(numbers) < 0 or not 0 < max(numbers) <= 1_000_000:
            self.fail(f"lengths run from 0 to 1,000,000, not all 0; got {value!r}", param, ctx)
        return tuple(range(numbers[0], numbers[1] + 1)) if ranged else numbers


class DriverType(click.ParamType):
    """The kind, lags and series of a driver of the clock."""

    name = "driver"

    def convert(
        self,
        value: str | tuple[str, tuple[float, ...], str],
        param: Parameter | None,
        ctx: Context | None,
    ) -> tuple[str, tuple[float, ...], str]:
        if isinstance(value, tuple):
            return value
        kind, lags, series = (*value.split(":", 2), "", "")[:3]
        kinds = click.Choice(["level", "square", "sign", "expansion"], case_sensitive=False)
        numbers = NumbersType(int, "lags", "sign:1,2").convert(lags or "1", param, ctx)
        return kinds.convert(kind, param, ctx), numbers, series


class ForSeriesType(click.ParamType):
    """A value for all series, or `NAME=VALUE` for one."""

    name = "setting"

    def __init__(self, *choices: str) -> None:
        self.kind = click.Choice(choices, case_sensitive=False) if choices else click.STRING

    def convert(
        self, value: str | tuple[str | None, str], param: Parameter | None, ctx: Context | None
    ) -> tuple[str | None, str]:
        if isinstance(value, tuple):
            return value
        whose, _, setting = value.rpartition("=")
        return whose or None, self.kind.convert(setting, param, ctx)


class OrdersType(click.ParamType):
    """Orders, or the word `auto`."""

    name = "orders"

    def convert(
        self, value: str | tuple[float, ...], param: Parameter | None, ctx: Context | None
    ) -> tuple[float, ...] | Literal["auto"]:
        automatic = isinstance(value, str) and value.lower() == "auto"
        numbers = NumbersType(int, self.name, "1,0,1 or auto")
        return "auto" if automatic else numbers.convert(value, param, ctx)


class NoiseType(click.ParamType):
    """A size, or the word `largest`."""

    name = "size"

    def convert(
        self, value: Any, param: Parameter | None, ctx: Context | None
    ) -> float | Literal["largest"]:
        largest = str(value).lower() == "largest"
        return "largest" if largest else click.FloatRange(min=0).convert(value, param, ctx)


class LogType(click.ParamType):
    """`yes`, which `Command` puts after a bare `--log`, or `auto`."""

    name = "auto"

    def convert(self, value: str, param: Parameter | None, ctx: Context | None) -> str:
        if value.lower() not in ("yes", "auto"):
            self.fail(f"give it alone, or with 'auto'; got {value!r}", param, ctx)
        return value.lower()


def _split_log(ctx: Context, param: Parameter, value: str | None) -> bool:
    if value == "auto" and not param.metavar:
        ctx.fail("--log auto applies to fit and adjust only; give --log, or leave it out")
    ctx.params["auto_log"] = value == "auto"
    return value == "yes"


class SeasonType(click.ParamType):
    """A period, and after a colon its number of harmonics."""

    name = "season"

    def convert(
        self, value: str | tuple[float, int | None], param: Parameter | None, ctx: Context | None
    ) -> tuple[float, int | None]:
        if isinstance(value, tuple):
            return value
        period, colon, harmonics = value.partition(":")
        try:
            return float(period), int(harmonics) if colon else None
        except ValueError:
            self.fail(
                f"expected a period such as 12, or with harmonics 365.25:4; got {value!r}",
                param,
                ctx,
            )


TRENDS = ("level", "linear", "smooth", "none")

_OPTIONAL_VALUES = {"--log": ("yes", ("auto",)), "--trend": ("linear", TRENDS)}
"""What these options mean alone, and the words that may follow them."""


def _with_value(args: list[str], flag: str) -> list[str]:
    """click would take any word after such an option for its value, the name of a file too."""
    (alone, words), end = _OPTIONAL_VALUES[flag], args.index("--") if "--" in args else len(args)
    pairs = zip(args[:end], [*args[1:end], ""], strict=False)
    bare = [
        f"{flag}={alone}" if arg == flag and after.lower() not in words else arg
        for arg, after in pairs
    ]
    return bare + args[end:]


ORDER = NumbersType(int, "p,d,q", "1,0,1", 3)
COEFFICIENTS = NumbersType(float, "numbers", "0.5,-0.2")


class Option(click.Option):
    """An option that `--help` lists under a heading."""

    heading = "Options"


def _conflicting(option: click.Option, values: list[str]) -> list[str]:
    """Different values for one setting. `NAME=VALUE` sets that of one series."""
    if option.multiple and not isinstance(option.type, ForSeriesType):
        return []
    settings: dict[str, list[Any]] = {}
    for value in dict.fromkeys(values):
        whose = value.rpartition("=")[0] if option.multiple else ""
        settings.setdefault(whose, []).append(value)
    return next((own for own in settings.values() if len(own) > 1), [])


class Command(click.Command):
    """A command whose help groups its options, and which lets no value replace another."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        # click keeps the last of a repeated option, so twins that keep them all parse first.
        options = [one for one in self.get_params(ctx) if isinstance(one, click.Option)]
        for one in options:
            if one.opts[0] in _OPTIONAL_VALUES and not (one.is_flag or one.multiple):
                args = _with_value(args, one.opts[0])
        twins = list(map(copy.copy, options))
        for twin in twins:
            twin.multiple = True
        parser = click.Command(None, params=[*twins], add_help_option=False).make_parser(ctx)
        given = parser.parse_args(list(args))[0]
        for one in options:
            values = given.get(one.name or "")
            if isinstance(values, list) and (conflict := _conflicting(one, values)):
                flags = "/".join([max(one.opts, key=len), *one.secondary_opts])
                shown = "both" if one.is_flag else " and ".join(map(repr, conflict))
                ctx.fail(f"{flags} takes one value, but was given {shown}")
        return super().parse_args(ctx, args)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {}
        for param in self.get_params(ctx):
            if isinstance(param, click.Option) and (record := param.get_help_record(ctx)):
                sections.setdefault(getattr(param, "heading", "Output"), []).append(record)
        for heading, records in sections.items():
            with formatter.section(heading):
                formatter.write_dl(records, col_max=24)


def option(
    names: str, kind: type | click.ParamType | tuple[str, ...] | str, text: str, **settings: Any
) -> Option:
    """An option. `kind` is a type, `bool` for a flag, a tuple of choices, or a word for text."""
    if kind is bool:
        settings["is_flag"] = True
    elif isinstance(kind, str):
        settings["metavar"] = kind
    else:
        choices = isinstance(kind, tuple)
        settings["type"] = click.Choice(kind, case_sensitive=False) if choices else kind
        if isinstance(kind, click.IntRange):
            settings.setdefault("metavar", "N")
    shown = kind is not bool and settings.get("default") is not None
    return Option(names.split(), help=text, show_default=shown, **settings)


def section(heading: str, *options: Option) -> list[click.Parameter]:
    """Options under one heading."""
    for one in options:
        one.heading = heading
    return list(options)


def files() -> click.Argument:
    """One or more tables."""
    return click.Argument(["files"], nargs=-1, required=True, metavar="FILE...")


def seasonal(text: str = "Seasonal orders, and the period in fine periods.") -> Option:
    """`--seasonal`."""
    return option("--seasonal", NumbersType(int, "P,D,Q,s", "0,1,1,12", 4), text, metavar="P,D,Q,s")


def shortest_cycle() -> Option:
    """`--shortest-cycle`."""
    text = "Admit no shorter cycle, in fine periods. Twice a window excludes those that it hides."
    return option("--shortest-cycle", float, text, metavar="N")


def mean() -> Option:
    """`--mean/--no-mean`."""
    text = "Fit a mean; with differencing, a drift. By default, only without differencing."
    return option("--mean/--no-mean", bool, text, default=None)


def level() -> Option:
    """`--level`."""
    return option("--level", LEVEL, "Coverage of intervals.", default=0.95, metavar="SHARE")


def seed() -> Option:
    """`--seed`."""
    return option("--seed", click.IntRange(min=0), "Seed of the simulations.", default=0)


def observing(
    how: str, regressors: str = "--exog", *, auto_log: bool = False
) -> list[click.Parameter]:
    """How the values were observed. `how` is the command's default."""
    own = regressors.removesuffix("s")
    return section(
        "Observation",
        option("--how", HOW, f"What each value is of its window.  [default: {how}]"),
        option("--to", "FREQ", "The fine frequency: quarterly, monthly, weekly, daily, B, ..."),
        option("--k", COUNT, "Instead of dates: fine periods in every window."),
        option("--k-column", "NAME", "Instead of dates: the column of window lengths."),
        option("--every", "FREQ", "The period that a dated value covers, or 'gap'."),
        option("--stamp", ("start", "end"), "Which end of its window a date marks."),
        option(f"{regressors} exog", "FILE", "A table of regressors, a row per fine period."),
        option(f"{own}-column exog_columns", "NAME", "Use only this one of them. Repeatable.",
               multiple=True),
        option(f"{own}-time exog_time", "NAME", "--time for that table."),
        option(f"{own}-series exog_series", "NAME", "--series for that table.", multiple=True),
        option(f"{own}-sheet exog_sheet", "NAME", "--sheet for that table."),
        option(f"{own}-header exog_header", click.IntRange(min=0), "--header for that table."),
        option("--log", LogType(), "Model the logarithm; results come back in levels."
               + " 'auto' chooses for each series." * auto_log, callback=_split_log,
               metavar="[auto]" if auto_log else ""),
        option("--tolerance", float, "How far overlapping files may disagree."),
    )  # fmt: skip


def reading() -> list[click.Parameter]:
    """The options of the file reader."""
    return section(
        "Reading files (all found out if left out)",
        option("-c --column columns", "NAME", "A column of values. Repeatable.", multiple=True),
        option("--time", "NAME", "The column of dates or times, or 'none'."),
        option("--from-column", "NAME", "The column of each window's first date, as on bills."),
        option("--to-column", "NAME", "The column of its last date."),
        option(
            "--inclusive/--exclusive", bool, "Whether that date is in the window.", default=None
        ),
        option("--series", "NAME", "In a long table, the column of series names.", multiple=True),
        option("--only", "NAME", "Use only this series. Repeatable.", multiple=True),
        option("--from start", "DATE", "Leave out the values before this date or time."),
        option("--until", "DATE", "Leave out the values after it."),
        option("--finest", bool, "Of several frequencies in a file, use only the finest."),
        option("--sheet", "NAME", "The sheet of a workbook, by name or number."),
        option("--header", click.IntRange(min=0), "The line of column names; 0 for none."),
        option("--encoding", "NAME", "Such as cp1250."),
        option("--delimiter", "CHAR", "A character, 'tab' or 'space'."),
        option("--decimal", (".", ","), "The decimal mark."),
        option("--date-order", ("dmy", "mdy", "ymd"), "How to read dates such as 01/02/03."),
        option("--missing", "TEXT", "Another marker of no value. Repeatable.", multiple=True),
        option("--empty-rows", ("skip", "missing"), "What they mean in a table with no times."),
    )


def writing(table: str, picture: str, *more: Option) -> list[click.Parameter]:
    """Where results and messages go."""
    return section(
        "Output",
        *more,
        option("-o --output", "FILE",
               f"Write {table} as .csv, .tsv, .xlsx or .parquet; '-' prints CSV."),
        option("--json", bool, "Print JSON instead of a table."),
        option("--plot", "FILE", f"Draw {picture} as .png, .svg or .pdf."),
        option("--progress/--no-progress", bool, "By default, only on a terminal.", default=None),
        option("-q --quiet", bool, "No notes and no progress."),
        option("-v --verbose", bool, "Also report the use of the compilation cache."),
        option("--cache/--no-cache", bool, "Reuse compiled programs (the default).",
               default=True, envvar="TAGG_CACHE"),
    )  # fmt: skip


def command(
    group: click.Group, *params: click.Parameter
) -> Callable[[Callable[..., None]], click.Command]:
    """Add a command with these parameters to `group`."""
    return group.command(cls=Command, params=list(params))
