import pytest

from streamid.config.loading import for_recording, with_method
from streamid.errors import InputError
from support import config_for


def line(a, b, r=None, x=None, **more):
    return {"from": a, "to": b} | {key: v for key, v in (("r_ohm", r), ("x_ohm", x)) if v is not None} | more


def ratio(first, second, times):
    return {"line": list(first), "other": list(second), "times": times, "tolerance": 0.01}


def checked(prior):
    return for_recording(config_for("abcd", prior=prior), "abcd", 1, "test")


@pytest.mark.parametrize(
    ("prior", "fault"),
    [
        ({"line": [line("a", "bb")]}, "prior.line: 'bb' is not a bus; did you mean 'b'"),
        ({"absent": [line("z", "a")]}, "prior.absent: 'z' is not a bus"),
        ({"ratio": [ratio("ab", "cz", 1)]}, "prior.ratio: 'z' is not a bus"),
        ({"cable": [{"r_over_x": 1, "lines": [["a", "z"]]}]}, "prior.cable: 'z' is not a bus"),
        ({"cable": [{"r_over_x": 1, "lines": ["a", "b"]}]}, r"prior.cable\[1\].lines: .* is not allowed"),
        ({"line": [line("a", "a")]}, "a – a joins a bus to itself"),
        ({"line": [line("a", "b", 1)]}, "a – b: give both r_ohm and x_ohm"),
        ({"line": [line("a", "b", 0, 0)]}, "cannot both be zero"),
        (
            {"line": [line("a", "b")], "absent": [line("b", "a")]},
            "prior.absent: a – b contradicts prior.line",
        ),
        ({"ratio": [ratio("ab", "bc", 2)], "absent": [line("b", "c")]}, "b – c contradicts prior.ratio"),
        ({"ratio": [ratio("ab", "ba", 2)]}, "compared with itself"),
        ({"line": [line("a", "b", 1, 1), line("b", "a", 2, 1)]}, "r_ohm = . contradicts .* r_ohm = ."),
        (
            {"line": [line("a", "b", 1, 1)], "cable": [{"r_over_x": 3, "lines": [["b", "a"]]}]},
            "(?=.*prior.cable b – a)(?=.*prior.line a – b).*contradicts",
        ),
        (
            {"line": [line("a", "b", 1, 1), line("b", "c", 1, 1)], "ratio": [ratio("ab", "bc", 3)]},
            "prior.ratio a",
        ),
        ({"ratio": [ratio("ab", "bc", 2), ratio("bc", "cd", 2), ratio("cd", "ab", 2)]}, "contradicts"),
        ({"cable": [{"r_over_x": 1}, {"r_over_x": 2}]}, "each claims all lines"),
        ({"absent": [line("d", bus) for bus in "abc"]}, "prior.absent: the records leave no line to bus 'd'"),
        ({"line": [line("a", "b"), line("b", "c")], "no_other_lines": True}, "no line to bus 'd'"),
        ({"signs": "yes"}, "expected true or false"),
    ],
)
def test_a_fault_in_the_records_is_named(prior, fault):
    with pytest.raises(InputError, match=fault):
        checked(prior)


def test_records_that_agree_within_their_tolerances_pass():
    lines = [line("a", "b", 1, 2), line("b", "a", 1.08, 2), line("b", "c", 0.5, 1), line("c", "d", 0, 1)]
    cables = [{"r_over_x": 0.52, "lines": [["a", "b"]]}, {"r_over_x": 9}]
    assert len(checked({"line": lines, "ratio": [ratio("ab", "bc", 2)], "cable": cables}).prior.lines) == 4


def test_options_override_the_configured_method_and_must_go_together():
    config = config_for(2, estimator={"solver": "bar", "every_minutes": 2})
    assert with_method(config, None, None, "options") == config
    chosen = with_method(config, "tls", None, "options").estimator
    assert (chosen.method, chosen.solver, chosen.every_minutes) == ("tls", "newton", 2)
    with pytest.raises(InputError, match="'bar' is for the Laplace priors"):
        with_method(config, "tls", "bar", "options")
    with pytest.raises(InputError, match="options: method: 'best' is not allowed"):
        with_method(config, "best", None, "options")
    with pytest.raises(InputError, match="'exact' is for 'map' and 'mle'"):
        config_for(2, estimator={"method": "ols", "covariance": "exact"})
