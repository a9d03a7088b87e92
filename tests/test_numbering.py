import pytest

import vigf_torch as vt
from vigf_torch.support.numbering import numbered_columns, table_columns


@pytest.mark.parametrize(
    ("header", "places"),
    [
        ("y_2 y_10 y_1", [2, 0, 1]),
        ("y_0.5 y_-1 y_1e-3", [1, 2, 0]),
        ("y-2 y-1", [1, 0]),
        ("y[0][1] y[1][1] y[0][0] y[1][0]", [[2, 0], [3, 1]]),
        ("y_0 y2 y_1", [0, 2]),
        ("y2 y3", None),
        ("y_1 y_max", None),
    ],
)
def test_columns_are_put_in_the_order_of_their_numbers(header, places):
    found = numbered_columns(["y"], header.split()).get("y")
    assert (found if found is None else found.tolist()) == places


def test_a_missing_column_is_noticed():
    with pytest.warns(vt.VigfWarning, match="skip 3"):
        numbered_columns(["y"], ["y_0", "y_1", "y_2", "y_4"])
    with pytest.raises(vt.InputError, match="no whole array"):
        numbered_columns(["y"], ["y_0_0", "y_0_1", "y_1_0"])


def test_no_two_columns_have_one_name():
    assert table_columns({"y": (2,), "y_5": ()}) == {"y": ["y_0", "y_1"], "y_5": ["y_5"]}
    assert table_columns({"y": (2,), "y_0": ()}) == {"y": ["y[0]", "y[1]"], "y_0": ["y_0"]}
    assert table_columns({"y": (1, 2)}, others=["y_0_1"]) == {"y": ["y[0][0]", "y[0][1]"]}
    with pytest.raises(vt.InputError, match=r"array y needs the name y\[1\]"):
        table_columns({"y": (2,), "y_0": (), "y[1]": ()})
