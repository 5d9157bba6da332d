import msgspec
import numpy as np
import pytest

from streamfilter.engine.template import MARKER, cut_template, fill
from streamfilter.numerics.text import as_bytes

TEMPLATE = cut_template(b"%d.0" % (MARKER + 1), 2, 0)


def written(values):
    table = np.column_stack([np.zeros(len(values)), values])
    out, times = np.empty(len(values) * TEMPLATE.longest, np.uint8), np.zeros(len(values), np.int64)
    reached, size = fill(*TEMPLATE[:2], as_bytes(b"").copy(), 0, times, table, 0, len(values), out)
    return reached, out[:size].tobytes()


def test_floats_are_written_as_msgspec_writes_them():
    generator = np.random.default_rng(0)
    any_size = 10 ** generator.uniform(-11, 15, 100_000)
    rounded = [float(f"{value:.{index % 17}e}") for index, value in enumerate(any_size[:50_000])]
    edges = np.array([*(2.0 ** np.arange(-36, 50)), *(float(f"1e{power}") for power in range(-11, 16))])
    halfway = generator.integers(2**45, 2**52, 20_000) / 2.0 ** generator.integers(3, 12, 20_000)
    values = np.concatenate(
        [any_size, rounded, edges, np.nextafter(edges, 0), np.nextafter(edges, 1e99), halfway]
    )
    values = np.append(values[(values >= 1e-11) & (values < 1e15)], 0.0)
    values = np.append(values, -values[::-7])
    _, text = written(values)
    assert text.split() == msgspec.json.encode(values.tolist())[1:-1].split(b",")


@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf, 5e-324, -9.9e-12, 1e15, 1e300])
def test_any_other_number_is_left_to_msgspec(value):
    assert written(np.array([1.5, value, 2.5])) == (1, b"1.5\n")
