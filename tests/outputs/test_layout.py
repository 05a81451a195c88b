from itertools import combinations

from hypothesis import given
from hypothesis import strategies as st

from streamid.outputs.page.layout import lay_out


@given(st.lists(st.integers(0, 1000), min_size=1, max_size=40), st.integers(0, 3))
def test_no_two_buses_share_a_place_and_no_line_passes_through_another_lateral(draws, missing):
    lines = [(draw % bus, bus) for bus, draw in enumerate(draws, 1)][missing:]
    places = lay_out(len(draws) + 1, lines, [0])
    assert len({place[:2] for place in places.values()}) == len(draws) + 1
    assert {frozenset((bus, p.parent)) for bus, p in places.items() if p.parent is not None} == set(
        map(frozenset, lines)
    )
    cells = {}
    for place in (place for place in places.values() if place.parent is not None):
        parent = places[place.parent]
        drop = {(parent.column, lane) for lane in range(parent.lane + 1, place.lane + 1)}
        cells.setdefault(place.parent, set()).update(drop, [place[:2]])
    assert all(a.isdisjoint(b) for a, b in combinations(cells.values(), 2))
