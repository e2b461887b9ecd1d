"""Messages speak the command's language, and their advice works when it is followed."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from reading import workbook

from tagg_jax.cli._commands import tagg as group
from tagg_jax.cli._messages import one_line

FIT, SPREAD = "--order 1,0,0", "disaggregate annual.csv --indicators"
# A command, and what to put after an option that the advice names without a value.
ADVISED = [
    (f"{SPREAD} monthly.csv", ""),
    (f"{SPREAD} middle.csv", ""),
    ("disaggregate ends.csv --indicators middle.csv", ""),
    ("disaggregate fiscal.csv --indicators middle.csv", ""),
    (f"fit quarterly.csv monthly.csv {FIT} --how sum --exog middle.csv", ""),
    (f"{SPREAD} repeated.csv", "plant"),
    (f"{SPREAD} remarks.csv", "retail"),
    ("disaggregate annual.csv", "retail.csv"),
    ("disaggregate annual.csv --to annual", "quarterly"),
    ("adjust annual.csv", ""),
    ("fit sales.csv", ""),
    (f"fit days.csv {FIT}", ""),
    (f"fit labels.csv {FIT} --how sum", ""),
    (f"fit uneven.csv {FIT}", "k"),
    (f"fit stamps.csv {FIT} --how sum --to daily", ""),
    (f"fit stamps.csv {FIT}", ""),
    (f"fit repeated.csv {FIT}", "plant"),
    (f"fit worded.csv {FIT}", "sup"),
    (f"fit marks.csv {FIT}", ""),
    ("fit trades.csv --model aci", "k"),
    ("fit fine.csv --model continuous --threshold 20", ""),
    ("fit fine.csv --model continuous --driver level:1:north", ""),
]


@pytest.fixture
def files(tagg, frames):
    annual, retail = frames["annual"], frames["retail"]
    retail[14:70].to_csv("middle.csv")
    annual.set_axis(annual.index.end_time.normalize()).to_csv("ends.csv")
    annual.set_axis(annual.index.start_time + pd.DateOffset(months=3)).to_csv("fiscal.csv")
    pd.concat([retail.assign(plant=1), (2 * retail).assign(plant=2)]).to_csv("repeated.csv")
    worded = retail.retail.astype(object).where(retail.index.month < 12, "sup")
    worded.to_csv("worded.csv")
    retail.assign(other=retail.retail.round(2).astype(str) + "kg").to_csv("remarks.csv")
    for name, text in {
        "days": "date,x\n01/02/2020,1\n01/03/2020,2\n",
        "labels": "date,x\n2020-01,5\n2020-04,6\n2020-07,4\n",
        "uneven": "t,x,k\n1,5,1\n2,6,1\n7,4,5\n",
        "stamps": "date,x\n2020-01-02,5\n2020-01-09,6\n2020-01-11,4\n2020-01-29,4\n",
        "marks": "year;x\n2020;1.234\n2021;5.678\n",
    }.items():
        Path(f"{name}.csv").write_text(text)


@pytest.mark.parametrize(("line", "value"), ADVISED, ids=[line for line, _ in ADVISED])
def test_advice_works(tagg, call, files, line, value):
    run = tagg(line)
    assert run.code == 1 and not re.search(r"(?<!-)exog|\w=|pandas", run.err)
    known = {flag for one in group.commands[line.split()[0]].params for flag in one.opts}
    assert set(re.findall(r"--[a-z-]+", run.err)) <= known
    remedy = re.split(r"\b(?:give|with|needs|pass|such as|as in|it in)\b", run.err.split("; ")[-1])
    options = [found for part in remedy[1:] if (found := re.search(r"--[a-z-]+", part))]
    chosen = options[0] if value else options[-1 if "as in" in run.err else 0]
    words = r"--[a-z-]+(?: (?!or\b)[\w.,'-]*[\w'])?(?: --until \S+)?"
    advised = f"{chosen[0]} {value}" if value else re.search(words, chosen.string)[0]
    call(re.sub(rf" {advised.split()[0]} \S+", "", line) + f" {advised}")


def test_the_advised_span_loses_nothing_more(tagg, call, files):
    assert "with --from 2012 --until 2014" in tagg(f"{SPREAD} middle.csv").err
    assert call(f"{SPREAD} middle.csv --from 2012 --until 2014")[1].x.shape == (2, 3)


def test_holidays_among_the_indicators(tagg, call):
    days = pd.bdate_range("2021-01-01", "2021-04-30", name="date").delete([20, 50])
    pd.DataFrame({"z": np.arange(len(days)) + 1.0}, days).to_csv("days.csv")
    Path("months.csv").write_text("date,x\n2021-01,5\n2021-02,6\n2021-03,4\n")
    line = "disaggregate months.csv --indicators days.csv"
    assert "leave out --to" in tagg(f"{line} --to business").err
    assert call(line)[1].k.tolist() == [20, 20, 22]


def test_the_indicators_have_options_of_their_own(tagg, call, frames):
    rows = [["date", "z"], *zip(frames["retail"].index.astype(str), range(96), strict=True)]
    Path("book.xlsx").write_bytes(workbook(Old=rows[:30], New=rows))
    assert "extend it" in tagg(f"{SPREAD} book.xlsx").err
    assert len(call(f"{SPREAD} book.xlsx --indicator-sheet New")[1].exog) == 96


def test_names_are_not_translated():
    text = "exog.csv: the column 'exog' of my-exog"
    assert one_line(text) == text


def test_the_option_that_a_rival_names_reaches_the_model(tagg, call):
    advice = one_line("shortest_cycle=24 admits no cycle").removesuffix(" admits no cycle")
    assert advice == "--shortest-cycle 24"
    assert call(f"fit sales.csv {FIT} --how sum --to monthly {advice}")[0].shortest_cycle == 24
    assert call(f"fit fine.csv --model continuous --order 2 {advice}")[0].shortest_cycle == 24
    spread = call(f"disaggregate annual.csv --to monthly --method arima {FIT} {advice}")
    assert spread[2]["model"].shortest_cycle == 24
    assert "--shortest-cycle does not apply" in tagg(f"fit fine.csv --order auto {advice}").err
    assert "--shortest-cycle must be" in tagg(f"fit fine.csv {FIT} --shortest-cycle 1").err
