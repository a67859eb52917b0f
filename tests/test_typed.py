import pytest
from hypothesis import given
from hypothesis import strategies as st

from napari_ddm.typed import numbers_in, path_in, voxel_size


@pytest.mark.parametrize(
    ("text", "unit", "numbers"),
    [
        ("1,4", "", (1.4,)),
        ("0,125", "", (0.125,)),
        (" −2e-3 ", "", (-0.002,)),
        ("520 nm", "nm", (520,)),
        ("0,52 µm", "nm", (520,)),
        ("461nm 525 nm", "nm", (461, 525)),
        ("461, 525; 610", "nm", (461, 525, 610)),
        ("461,525,610", "nm", (461, 525, 610)),
        ("0.1 um", "µm", (0.1,)),
        ("0.3,0.1,0.1", "µm", (0.3, 0.1, 0.1)),
        ("0,3 0,1", "µm", (0.3, 0.1)),
        ("300 x 65 × 65 NM", "µm", (0.3, 0.065, 0.065)),
        ("Oil", "index", (1.515,)),
        ("1,515", "index", (1.515,)),
        ("1 AU", "AU", (1,)),
        ("", "", ()),
    ],
)
def test_what_people_type(text, unit, numbers):
    assert numbers_in(text, unit, several=True) == numbers


@pytest.mark.parametrize(
    ("text", "several", "words"),
    [
        ("1,400", False, "1400 or 1.400"),
        ("461,525", True, "one number or two"),
        ("1 2", False, "must be a number"),
        ("5 nm", False, "must be a number"),
        ("1.2.3", True, "must be a number"),
        ("1e999", False, "must be a number"),
        ("nan", False, "must be a number"),
    ],
)
def test_what_could_be_misread_is_refused(text, several, words):
    with pytest.raises(ValueError, match=words):
        numbers_in(text, several=several)


@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), max_size=4))
def test_what_python_writes_comes_back(numbers):
    assert numbers_in(" ".join(map(repr, numbers)), several=True) == tuple(numbers)


def test_paths_and_square_pixels():
    assert path_in(' "C:\\my data\\a.tif" ') == "C:\\my data\\a.tif"
    assert path_in("Bob's") == "Bob's"
    assert (voxel_size((0.1,), "YX"), voxel_size((0.3, 0.1), "ZYX")) == (
        (0.1, 0.1),
        (0.3, 0.1, 0.1),
    )
    assert voxel_size((0.1,), "ZYX") == (0.1,)
