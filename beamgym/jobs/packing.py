"""A job's value as bytes, with no pickle: a JSON tree and its arrays in one ``.npz`` archive."""

import io
import json
from collections.abc import Mapping
from typing import Any

import numpy as np


def pack(value: Any) -> bytes:
    """Encode None, numbers, text and arrays, in lists and in dicts with text keys. Tuples become lists."""
    arrays: dict[str, Any] = {}

    def tree(node: Any) -> Any:
        if isinstance(node, np.ndarray) and not node.dtype.hasobject:
            arrays[name := f"array{len(arrays)}"] = node
            return {"array": name}
        if isinstance(node, Mapping) and all(isinstance(key, str) for key in node):
            return {"dict": {key: tree(each) for key, each in node.items()}}
        if isinstance(node, list | tuple):
            return [tree(each) for each in node]
        node = node.item() if isinstance(node, np.generic) else node
        if node is None or isinstance(node, str | int | float):
            return node
        raise TypeError(
            f"A job cannot return a {type(node).__name__}. Return numbers, text and arrays, in lists and in "
            "dicts with text keys."
        )

    text = json.dumps(tree(value))
    buffer = io.BytesIO()
    np.savez(buffer, tree=np.frombuffer(text.encode(), np.uint8), **arrays)
    return buffer.getvalue()


def unpack(packed: bytes) -> Any:
    """The value that ``pack`` encoded."""
    with np.load(io.BytesIO(packed), allow_pickle=False) as archive:

        def value(node: Any) -> Any:
            if isinstance(node, list):
                return [value(each) for each in node]
            if not isinstance(node, dict):
                return node
            if "array" in node:
                return archive[node["array"]]
            return {key: value(each) for key, each in node["dict"].items()}

        return value(json.loads(archive["tree"].tobytes()))
