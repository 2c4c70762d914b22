import pytest

from tests.declarations import verdicts


def standing(value, step=None, mesh=None, right=(1.0, 0.0, 1.0), warnings=()):
    summary = {"shares": {"S": value}, "warnings": list(warnings)}
    summary |= {f"{source}_error": e and {"shares": {"S": e}} for source, e in (("step", step), ("mesh", mesh))}
    (verdict,) = verdicts.judge(summary, {"shares/S": right, "growth_rate": (1, 0, 1)})
    return verdict.standing


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ((1.0039, 0.001, 0.001), verdicts.WITHIN),
        ((1.0041, 0.001, 0.001), verdicts.OUTSIDE),
        ((1.021, 0.001, 0.001), verdicts.SILENT),
        ((1.0019, 1e-7), verdicts.OUTSIDE),
        ((1.0021, 1e-7), verdicts.SILENT),
        ((1.0009,), verdicts.WITHIN),
        ((1.0011,), verdicts.OUTSIDE),
        ((1.02,), verdicts.SILENT),
        ((None,), verdicts.WITHHELD),
        ((1e-12, 1e-13, None, (0.0, 1e-11, 1.0)), verdicts.NEGLIGIBLE),
        ((1.0, 1e-6, None, (1.0, 1e-4, 1.0)), verdicts.NOT_JUDGED),
        ((1.5, 1e-6, None, (1.0, 1e-4, 1.0)), verdicts.SILENT),
    ],
)
def test_the_standing_of_a_figure(arguments, expected):
    assert standing(*arguments) == expected


def test_only_a_warning_about_the_figure_excuses_it():
    assert standing(2, 0.02, warnings=["the error of the step is about 2 % in shares of S"]) == verdicts.WARNED
    assert standing(2, 0.02, warnings=["the error of the step is about 2 % in shares of S2"]) == verdicts.SILENT
    assert standing(2, 0.02, warnings=["the front is near a boundary"]) == verdicts.SILENT
