import pytest

from streamid.outputs.listings import measured
from streamid.textual.text import printable


@pytest.mark.parametrize(
    ("value", "sigma", "text"),
    [
        (0.131234, 0.00021, "0.13123 ± 0.00021"),
        (1234.5, 250, "1234 ± 250"),
        (1, 0, "1"),
    ],
)
def test_a_value_has_as_many_digits_as_it_deserves(value, sigma, text):
    assert measured(value, sigma) == text


def test_a_name_cannot_command_the_terminal():
    assert printable("Süd\x1b[2J\n") == r"Süd\x1b[2J\n"
