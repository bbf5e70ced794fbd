"""Upgrades the stored form of format 1, which held static gains on plants with fixed outputs, to format 2."""

from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

Data: TypeAlias = dict[str, Any]


def upgraded(kind: str, state: Any) -> Data:
    """Return the plain data of format 2."""
    state = _untagged(state)
    if kind == "SparsityPath":
        return {"controllers": [*map(_controller, state["controllers"])]}
    return _analysis(state) if kind == "Analysis" else _controller(state)


def _untagged(value: Any) -> Any:
    """Format 1 wrapped each value that was not plain as ``{tag: content}``.

    The tags tell nothing that is needed.
    """
    if isinstance(value, list):
        return [*map(_untagged, value)]
    if not isinstance(value, dict):
        return value
    ((tag, content),) = value.items()
    if tag == "sparse":
        return dict(zip(("shape", "data", "indices", "indptr"), content[1:], strict=True))
    return (
        {name: _untagged(item) for name, item in content.items()}
        if isinstance(content, dict)
        else _untagged(content)
    )


def _controller(state: Data) -> Data:
    record, gain = state["record"], state["record"]["certificate"]["gain"]
    mask, solution = record["task"]["mask"], record["solution"]
    rows = [tuple(np.flatnonzero(row)) for row in mask]
    stations = [
        [np.flatnonzero([row == own for row in rows]), np.array(own), np.zeros(0, int)]
        for own in dict.fromkeys(rows)
        if own
    ]
    if solution:
        history = [
            [each[key] for key in ("iteration", "method", "objective", "errors")]
            for each in solution["history"]
        ]
        solution = solution | {"history": history}
    upgraded_record = {
        "task": _task(record["task"]),
        "controller": _static(gain),
        "claim": _claim(record["certificate"]),
        "form": "static",
        "stations": stations,
        "states": [],
        "terms": {},
        "lags": {},
        "solution": solution,
        "refined": record["refined"],
        "seconds": record["seconds"],
        "notes": [],
    }
    system = {key: state[key] for key in ("name", "inputs", "outputs", "dt", "repr_format")}
    return system | {"record": upgraded_record, "states": [], "changed": {"D": state["D"]}, "params": {}}


def _analysis(state: Data) -> Data:
    facts, blueprint, worst = state["facts"], state["blueprint"], state["facts"]["worst"]
    B, disturbances = np.empty((len(worst["A"]), blueprint["D"].shape[1])), blueprint["disturbances"]
    B[:, blueprint["controls"]], B[:, disturbances] = worst["B2"], worst["B1"][:, : len(disturbances)]
    return {
        "task": _task(state["task"]),
        "controller": _static(state["gain"]),
        "claim": facts["certificate"] and _claim(facts["certificate"]),
        "worst": {
            "matrices": [worst["A"], B, blueprint["C"], blueprint["D"]],
            "keywords": blueprint["keywords"],
        },
        "costs": [facts["worst_cost"], facts["nominal_cost"], facts["centralized_cost"]],
        "verdicts": [],
        "samples": None,
        "notes": [],
    } | {key: facts[key] for key in ("parameters", "corners", "interior")}


def _static(gain: Any) -> list[Any]:
    m, p = gain.shape
    return [np.zeros((0, 0)), np.zeros((0, p)), np.zeros((m, 0)), 0.0 - gain, np.zeros((0, 0))]


def _task(task: Data) -> Data:
    plant, plants, labels, mask = task["plant"], task["plants"], task["labels"], task["mask"]
    (n, m), (p, noises) = plant["B2"].shape, (mask.shape[1], plant["B1"].shape[1])
    sensors = [np.eye(n) if plant["Cy"] is None else plant["Cy"], np.zeros((p, noises)), np.zeros((p, m))]
    if "directions" in plants:
        upgraded_set = {"kind": "box"} | {key: plants[key] for key in ("names", "directions", "relaxed")}
    else:
        stacks = {key: plants[key] for key in ("A", "B1", "B2") if len(plants[key]) > 1}
        upgraded_set = {
            "kind": "hull",
            "names": plants["names"],
            "stacks": stacks,
            "probed": bool(task["coverage"]),
            "patches": [],
        }
    # A system without disturbances got one on every state, under these names.
    implied = labels["disturbances"] == [f"w[{k}]" for k in range(n)] and np.array_equal(
        plant["B1"], np.eye(n)
    )
    return {
        "plant": [plant[key] for key in ("A", "B1", "B2", "C", "Dw", "D")] + sensors,
        "dt": plant["dt"],
        "set": upgraded_set,
        "labels": labels,
        "inputs": m if implied and max(task["control_inputs"]) < m else m + noises,
        "controls": task["control_inputs"],
        "nmeas": 0 if plant["Cy"] is None else p,
        "weights": task["weights"],
        "transfer": False,
        "free": np.flatnonzero(mask),
        "groups": task["groups"],
        "links": task["links"][mask],
        "ties": np.zeros(mask.sum(), int),
        "coverage": task["coverage"],
    }


def _claim(certificate: Data) -> Data:
    sensors, gain = certificate["plant"]["Cy"], certificate["gain"]
    state_gain = sparse.csr_array(gain if sensors is None else gain @ sensors)
    return {
        "bound": certificate["bound"],
        "proofs": [_proof(each, state_gain) for each in certificate["proofs"]],
    }


def _proof(proof: Data, state_gain: Any) -> Data:
    condition, relaxation, dependence = proof["condition"], proof["relaxation"], proof["dependence"]
    if relaxation:
        # Its factors were those of the directions of [A, B2], and are now those of the closed loop's.
        c, n = relaxation["c"], state_gain.shape[1]
        c = sparse.csr_array((c["data"], c["indices"], c["indptr"]), shape=tuple(c["shape"]))
        c = sparse.csr_array(c[:n] - state_gain.T @ c[n:])
        closed = {"shape": list(c.shape), "data": c.data, "indices": c.indices, "indptr": c.indptr}
        relaxation = [relaxation["b"], closed, relaxation["owners"], relaxation["multipliers"]]
    return {
        "name": condition["name"],
        "numbers": [*(condition[key] for key in ("shift", "curvature", "noisy", "gamma")), None],
        "M": np.array(condition["M"]),
        "channel": ["performance", condition["gamma"] is None] if condition["noisy"] else ["poles"],
        "W": proof["W"],
        "relaxation": relaxation,
        "dependence": dependence and [dependence["slopes"], dependence["slack"]],
    }
