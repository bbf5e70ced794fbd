"""A sampled controller as C99: a header and a source file."""

import re
import textwrap
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ..._base.arrays import Array
from .law import LARGEST, Law

#: The columns of a line of C, and the most characters that a signal's name lends to an identifier.
WIDTH, LONGEST = 100, 40
#: All else is escaped in a comment, so that none can end early, nest, go on past its line or hold a trigraph.
_UNSAFE = re.compile(r"[^ -~]|[*?\\]")


class Names(NamedTuple):
    """The controller's own name, and those of its signals."""

    title: str
    measurements: Sequence[str]
    controls: Sequence[str]
    states: Sequence[str]


def c_files(prefix: str, laws: Sequence[Law], names: Names, facts: Sequence[str]) -> tuple[str, str]:
    """Return the text of the header and of the source. `facts` open the header."""
    y, u, x = (identifiers(each) for each in names[1:])
    stations = [_Station(prefix, law, names, (y, u, x)) for law in laws]
    guard, state = f"{prefix.upper()}_H", f"{prefix}_state"
    step = f"void {prefix}_step({state} *state, const double *y, double *u)"
    reset = f"void {prefix}_reset({state} *state)"
    usage = (
        f"Call {prefix}_reset once, and then {prefix}_step at each sample. All signals are deviations from "
        "the operating point; for a set point r, y is the measurement minus r. A y that is NaN or infinite "
        "counts as 0. A station can run by itself, on its own signals."
    )
    header = [
        *_comment([f"{names.title}, written by control_decentral.", "", *facts, "", usage]),
        *("", f"#ifndef {guard}", f"#define {guard}", "", "#ifdef __cplusplus", 'extern "C" {', "#endif", ""),
        *(line for each in stations for line in each.declarations()),
        *_comment(["All the stations together.", *_signals(names.measurements, names.controls)]),
        *_struct(state, [f"{each.name}_state {each.field};" for each in stations]),
        *("", f"{reset};", f"{step};", "", "#ifdef __cplusplus", "}", "#endif", "", "#endif"),
    ]
    source = [
        *_comment([f"See {prefix}.h."]),
        *("", f'#include "{prefix}.h"', ""),
        *_helpers(laws),
        *(line for each in stations for line in each.definitions()),
        *_function(reset, [f"{each.name}_reset(&state->{each.field});" for each in stations]),
        *_function(step, _whole_step(stations)),
    ]
    return "\n".join([*header, ""]), "\n".join(source)


def identifiers(names: Iterable[str]) -> list[str]:
    """Return distinct words of letters, digits and single underscores. They are to follow a prefix."""
    taken: dict[str, None] = {}
    for name in names:
        stem = word = "_".join(re.findall("[A-Za-z0-9]+", name))[:LONGEST].rstrip("_") or "signal"
        count = 1
        while word in taken:
            count += 1
            word = f"{stem}_{count}"
        taken[word] = None
    return list(taken)


class _Station:
    """The text of one station."""

    def __init__(self, prefix: str, law: Law, names: Names, words: tuple[list[str], ...]) -> None:
        self.law, (controls, reads, states) = law, law.station
        self.name, self.field = f"{prefix}_{words[1][controls[0]]}", f"station_{words[1][controls[0]]}"
        self._signals = _signals(
            [names.measurements[k] for k in reads], [names.controls[k] for k in controls]
        )
        self._y, self._x = [f"y_{words[0][k]}" for k in reads], [f"x_{words[2][k]}" for k in states]
        self._u = [words[1][k] for k in controls]
        self._reset = f"void {self.name}_reset({self.name}_state *state)"
        self._step = f"void {self.name}_step({self.name}_state *state, const double *y, double *u)"

    def declarations(self) -> list[str]:
        fields = [f"double {each};" for each in self._x] or ["char unused; /* This station has no memory. */"]
        struct = _struct(f"{self.name}_state", fields)
        return [
            *_comment(["One station.", *self._signals]),
            *struct,
            "",
            f"{self._reset};",
            f"{self._step};",
            "",
        ]

    def definitions(self) -> list[str]:
        zeros = [f"state->{each} = 0.0;" for each in self._x] or ["state->unused = 0;"]
        return [*_function(self._reset, zeros), *_function(self._step, self._body())]

    def _body(self) -> list[str]:
        (_, A, B, C, D, L, limits), x, y = self.law, self._x, self._y
        heard, kept = abs(np.vstack([B, D])).sum(axis=0), abs(np.vstack([A, C])).sum(axis=0)
        lines = [f"const double {name} = usable(y[{k}]);" for k, name in enumerate(y) if heard[k]]
        lines += [f"const double {name} = state->{name};" for name, used in zip(x, kept, strict=True) if used]
        lines += ["(void)y;"] * (not heard.any()) + ["(void)state;"] * (not x) + [""]
        for k, name in enumerate(self._u):
            terms, (low, high) = np.r_[C[k], D[k]], limits[k]
            if not np.isfinite(limits[k]).any():
                lines += _sum(f"u[{k}]", terms, [*x, *y])
                continue
            lines += _sum(f"const double wanted_{name}", terms, [*x, *y])
            value = f"at_least(wanted_{name}, {float(low)!r})" if low > -np.inf else f"wanted_{name}"
            lines.append(
                f"u[{k}] = " + (f"at_most({value}, {float(high)!r});" if high < np.inf else f"{value};")
            )
        if x:
            lines += ["", *["/* What the limits cut off is fed back, against windup. */"] * bool(L.any())]
        cut = [f"(u[{k}] - wanted_{name})" for k, name in enumerate(self._u)]
        for k, name in enumerate(x):
            lines += _sum(f"state->{name}", np.r_[A[k], B[k], L[k]], [*x, *y, *cut])
        return lines


def _whole_step(stations: Sequence[_Station]) -> list[str]:
    """Gather each station's signals before any control is written, so that y and u may be one array."""
    lines, calls = list[str](), list[str]()
    for each in stations:
        controls, reads, _ = each.law.station
        values = ", ".join(f"y[{k}]" for k in reads) or "0.0"
        lines += textwrap.wrap(
            f"const double y_{each.field}[] = {{{values}}};", WIDTH, subsequent_indent="    "
        )
        calls += ["", f"{each.name}_step(&state->{each.field}, y_{each.field}, own);"]
        calls += [f"u[{control}] = own[{k}];" for k, control in enumerate(controls)]
    most, is_deaf = max(len(each.law.C) for each in stations), not any(each.law.D.size for each in stations)
    return [*lines, f"double own[{most}];", *["(void)y;"] * is_deaf, *calls]


def _helpers(laws: Sequence[Law]) -> list[str]:
    lines, limits = list[str](), np.vstack([each.limits for each in laws])
    if any(each.B.any() or each.D.any() for each in laws):
        lines += _comment(["NaN fails both comparisons, so no faulty reading reaches a state."])
        test = f"value > -{LARGEST!r} && value < {LARGEST!r}"
        lines += _function("static double usable(double value)", [f"return {test} ? value : 0.0;"])
    for name, sign, ends in ("at_least", "<", limits[:, 0]), ("at_most", ">", limits[:, 1]):
        if np.isfinite(ends).any():
            body = [f"return value {sign} limit ? limit : value;"]
            lines += _function(f"static double {name}(double value, double limit)", body)
    return lines


def _sum(target: str, factors: Array, names: Sequence[str]) -> list[str]:
    """Return an assignment with one term a line. Each coefficient has the digits that read back exactly."""
    terms = [
        ("-" if factor < 0 else "+", name if abs(factor) == 1 else f"{abs(factor)!r} * {name}")
        for factor, name in zip(factors.tolist(), names, strict=True)
        if factor
    ]
    (sign, first), *rest = terms or [("+", "0.0")]
    lines = [f"{target} = {sign.strip('+')}{first}", *(f"    {sign} {term}" for sign, term in rest)]
    return [*lines[:-1], lines[-1] + ";"]


def _signals(measurements: Sequence[str], controls: Sequence[str]) -> list[str]:
    groups = ("y", measurements), ("u", controls)
    return [f"  {array}[{k}]: {name}" for array, names in groups for k, name in enumerate(names)]


def _struct(name: str, fields: Sequence[str]) -> list[str]:
    return ["typedef struct {", *(f"    {each}" for each in fields), f"}} {name};"]


def _function(signature: str, body: Sequence[str]) -> list[str]:
    return [signature, "{", *(f"    {line}".rstrip() for line in body), "}", ""]


def _comment(paragraphs: Iterable[str]) -> list[str]:
    lines = []
    for paragraph in paragraphs:
        safe = _UNSAFE.sub(lambda match: f"<U+{ord(match[0]):04X}>", paragraph)
        lines += textwrap.wrap(safe, WIDTH - 6, subsequent_indent="    " * safe.startswith(" ")) or [""]
    if len(lines) == 1:
        return [f"/* {lines[0]} */"]
    return ["/*", *(f" * {line}".rstrip() for line in lines), " */"]
