"""The virtual firmware's tables."""

from hil.bench.tables import LOGGED, PARAMETERS


def test_the_tables_are_padded_to_the_size_of_the_real_ones():
    assert (len(PARAMETERS.names), len(LOGGED.names)) == (390, 611)
