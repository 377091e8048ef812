"""Name series that have several labels each: rows of a header, or columns beside the data."""

from collections.abc import Sequence


def join_labels(layers: Sequence[Sequence[str]]) -> tuple[list[str], list[int]]:
    """Add to the first layer each one that tells more series apart. Return the layers used too."""
    names, used = list(layers[0]), [0]
    for i, layer in enumerate(layers[1:], 1):
        joined = [f"{name} {label}".strip() for name, label in zip(names, layer, strict=True)]
        if len(set(joined)) > len(set(names)):
            names = joined
            used.append(i)
    return names, used


def header_layers(rows: Sequence[Sequence[str]], columns: Sequence[int]) -> list[list[str]]:
    """The labels of these columns. Above the last row, a merged cell reaches to the next label."""
    layers = [[row[j] if j < len(row) else "" for j in columns] for row in rows]
    for layer in layers[:-1]:
        for j in range(1, len(layer)):
            layer[j] = layer[j] or layer[j - 1]
    return layers
