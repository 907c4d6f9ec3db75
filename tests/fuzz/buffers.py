"""Values as the kernels take them."""

import numpy as np


def alone(text):
    """A buffer that holds only `text`, so that any access outside the value is out of bounds; and its span."""
    return np.frombuffer(text, np.uint8), np.array([[0], [len(text)]], np.int32)


def packed(texts):
    """A buffer of the texts with nothing between them, and their spans."""
    ends = np.cumsum([0, *map(len, texts)], dtype=np.int32)
    return np.frombuffer(b"".join(texts), np.uint8), np.stack([ends[:-1], ends[1:]])


def text_at(data, span):
    """The bytes of a span of one value, which must lie in the buffer."""
    start, end = span.ravel().tolist()
    assert 0 <= start <= end <= len(data), (start, end)
    return data[start:end].tobytes()
