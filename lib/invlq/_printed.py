"""Every result printed in the paper. These are expected values only; no solver reads them."""

from typing import Any, NamedTuple

import numpy as np


class Printed(NamedTuple):
    """One quantity for each player. ``step`` indexes the history, and is None for the initial sweep."""

    symbol: str
    step: int | None
    values: list[Any]
    tolerance: float = 5e-4


# The paper's entry is the value for R_12 = 0.5, while all its other numbers are for R_12 = 2.
MISPRINTS = {(1, "P", 0, (1, 1)): 8.3125}

PRINTED = {
    1: [
        Printed("P", None, [[[2.5, 0.625], [0.625, 2.3125]], [[1.0417, 0.3348], [0.3348, 4.3616]]]),
        Printed("K", 0, [2.4142, 4.3551]),
        Printed("X", 0, [np.diag([2.4142, 8.3255]), np.diag([1.0303, 4.3551])]),
        Printed("K", 5, [3.0002, 3.9999]),
        Printed("X", 5, [np.diag([3.0002, 8.9115]), np.diag([0.6751, 3.9999])]),
        Printed("Q", 5, [[[3.0007, -3], [-3, 3.6456]], [[-1.8, -0.6751], [-0.6751, -0.0005]]]),
    ],
    2: [
        Printed("P", None, [np.diag([0.1667, 2.5714, 0.25]), np.diag([0.1667, 0.2414, 9.5])]),
        Printed("K", 0, [1.618, 8.1231]),
        Printed("X", 0, [np.diag([0, 1.618, 0]), np.diag([0, 0, 8.1231])]),
        Printed("K", 15, [4, 6]),
        Printed("X", 15, [
            [[2.382, 0, 2.382], [0, 4, 0], [2.382, 0, 2.382]],
            [[-2.1231, -2.1231, 0], [-2.1231, -2.1231, 0], [0, 0, 6]],
        ]),
        # The printed Q_1 is up to 0.0031 from the exact one, presumably by integration error.
        Printed("Q", 15, [
            [[14.2949, -0.0014, 11.9104], [-0.0014, 12.0006, -0.0002], [11.9104, -0.0002, 9.5279]],
            [[-12.7386, -13.8002, 0], [-13.8002, -14.8617, 0], [0, 0, -12]],
        ], tolerance=4e-3),
    ],
    3: [
        Printed("K", 30, [1.9636, 2.9554, [3.9993, 4.9991]]),
        Printed("X", 30, [
            np.diag([7.8543, 0, 0]),
            [[0, 0, 0], [0, 8.9952, 8.7372], [0, 8.7372, 0]],
            [[0, 0, 7.9986], [0, 0, 9.9982], [7.9986, 9.9982, 0]],
        ]),
        Printed("Q", 30, [
            [[-0.286, 0, -31.4174], [0, 0, 0], [-31.4174, 0, 0.0001]],
            [[0, 34.9487, 0], [34.9487, 80.9426, 51.893], [0, 51.893, -9.5026]],
            [[31.988, -0.0074, 23.9957], [-0.0074, -49.9999, 79.9857], [23.9957, 79.9857, -43.9921]],
        ], tolerance=2e-3),
    ],
}  # fmt: skip
