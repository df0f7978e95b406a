import zlib

import numpy as np
import pytest

from himce_bids.formats.volume_writer import GzipTemplate


@pytest.mark.parametrize("seed", range(12))
def test_every_copy_is_one_gzip_member_that_zlib_reads_back(seed):
    rng = np.random.default_rng(seed)
    # Repeats tempt the compressor to refer back across a cut.
    content = bytearray(np.tile(rng.choice([0, 0, 1.5, 7], 500).astype("f4"), 200).tobytes())
    values = np.frombuffer(content, "f4")
    places = np.unique(np.r_[rng.integers(0, len(values), seed**3), [0, len(values) - 1][: seed % 3]]).astype(int)
    template = GzipTemplate(content, 4 * places, 4)
    for _ in range(3):
        values[places] = rng.choice([0, 1.5, 7, rng.normal()], len(places))
        reader = zlib.decompressobj(wbits=31)
        assert reader.decompress(template.compress()) == content and reader.eof and not reader.unused_data
