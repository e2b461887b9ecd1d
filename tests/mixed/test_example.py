import re

from example_runner import run_example


def test_the_papers_application(capsys, tmp_path):
    run_example("mixed_frequency", "--out", tmp_path)
    actual, predicted = re.search(
        r"error ([\d.]+) ppm, against ([\d.]+)", capsys.readouterr().out
    ).groups()
    assert 0.7 < float(actual) / float(predicted) < 1.4
    assert len(list(tmp_path.glob("*.png"))) == 3
