"""Decks and readings of results for the tests of `fit`."""

import numpy as np


def table(**columns):
    rows = np.column_stack(list(columns.values())).tolist()
    return {"columns": list(columns), "rows": [[None if v != v else v for v in row] for row in rows]}


def deck(equations, parameters, data, conditions=None, **keys):
    given = {"equations": equations, "parameters": parameters, "data": data, "conditions": conditions}
    return {"program": "fit", **{key: value for key, value in given.items() if value}, **keys}


def estimates(section, column="estimate"):
    found = section.tables["parameters"]
    return dict(zip(found["name"].tolist(), found[column].tolist(), strict=True))


def errors(section):
    return estimates(section, "std_error")


def noise(count, seed=0):
    return np.random.default_rng(seed).standard_normal(count)


def warned(section, *words):
    return any(all(word in warning for word in words) for warning in section.warnings)
