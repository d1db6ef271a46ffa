"""CSV files in the encodings, delimiters and units in which people save them."""

import pytest

from tests.calibration.helpers import CLEAN, PWM, thrust_fit


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CLEAN, "utf-8-sig"),
        (CLEAN.replace(",", "\t").replace("\n", "\r\n"), "utf-16"),
        ("sep=;\nStand 2;;\n;;\n" + CLEAN.replace(",", ";").replace(".", ",") + ";;\n", "cp1252"),
        (CLEAN.replace("weight[g],pwm", " Weight (G) , PWM ").replace("\n", "\n\n"), "utf-8"),
        (CLEAN.replace(",60000,", ",6e4,"), "utf-8"),
    ],
)
def test_a_table_saved_any_way_gives_the_same_fit(text, encoding):
    assert thrust_fit(text, encoding).summary["pwm_to_grams"] == pytest.approx([2e-9, 8e-5, -0.2], rel=1e-4)


@pytest.mark.parametrize(("heading", "factor"), [("weight [N]", 9.81e-3), ("Weight_kg", 1e-3), ("thrust (mN)", 9.81)])
def test_a_unit_in_a_header_is_read(heading, factor):
    rows = "".join(f"{4 * factor * (2e-9 * p * p + 8e-5 * p - 0.2)},{p / 655.35}\n" for p in PWM)
    assert thrust_fit(f"{heading},pwm [%]\n{rows}").summary["pwm_to_grams"] == pytest.approx(
        [2e-9, 8e-5, -0.2], rel=1e-3
    )
