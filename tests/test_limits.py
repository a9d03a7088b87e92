import numpy as np
import pytest

import vigf_torch as vt
from tests.helpers import SQUARE, emulate


@pytest.mark.parametrize(
    "request_",
    [
        lambda: vt.Campaign([(0, 1)] * 201),
        lambda: vt.Campaign(SQUARE, initial=10**6),
        lambda: vt.Campaign(SQUARE).ask(10**9),
        lambda: vt.Campaign(SQUARE).add(np.zeros((20_001, 2)), np.zeros(20_001)),
        lambda: vt.Campaign(SQUARE).add([0, 0], {f"y{i}": 0 for i in range(201)}),
        lambda: emulate(sum, budget=10**9),
        lambda: emulate(sum, budget=10, workers=10**6),
    ],
)
def test_too_much_is_refused_with_the_limit(request_):
    with pytest.raises(vt.InputError, match="the limit is"):
        request_()
