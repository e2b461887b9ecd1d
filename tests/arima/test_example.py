import re

from example_runner import run_example


def test_the_main_job(capsys):
    run_example("variable_windows")
    printed = capsys.readouterr().out
    assert "200 fits converged" in printed
    assert 90 < float(re.search(r"holds ([\d.]+)%", printed)[1]) < 99
