"""Results as text for a terminal, with an HTML form for notebooks."""

from __future__ import annotations

import html
import textwrap
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd

from pymark.errors import listing
from pymark.results.derived import telling
from pymark.results.random import effect_tables

if TYPE_CHECKING:
    from pymark.results.fit import Fit

_MOST_REALS = 24  # of one parameter
_WIDTH = 110
Part: TypeAlias = str | pd.DataFrame


class Report(str):
    """Text that prints without quotes."""

    _html: str

    @classmethod
    def of(cls, title: str, parts: list[Part]) -> Report:
        report = cls("\n".join([title, *map(_as_text, parts)]))
        report._html = "\n".join([f"<h4>{html.escape(title)}</h4>", *map(_as_html, parts)])
        return report

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html


class Summarised(ABC):
    """A result that prints as its summary, in a console and in a notebook."""

    @abstractmethod
    def summary(self) -> Report: ...

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def number(value: object) -> str:
    if not isinstance(value, float):
        return str(value)
    if np.isnan(value):
        return "-"
    plain = abs(value) < 1e9 and (abs(value) >= 1e-3 or value == round(value, 4))
    return f"{value:.4f}" if plain else f"{value:.2e}"


def _as_text(part: Part) -> str:
    if isinstance(part, str):
        return textwrap.fill(part, _WIDTH, subsequent_indent="  ", break_on_hyphens=False, break_long_words=False)
    columns = [(["", *map(str, part.index)], str.ljust)]
    for name, column in part.items():
        align = str.rjust if pd.api.types.is_numeric_dtype(column) else str.ljust
        columns.append(([str(name), *map(number, column.tolist())], align))
    padded = [[align(cell, width) for cell in cells] for cells, align in columns for width in [max(map(len, cells))]]
    return "\n".join("  ".join(row).rstrip() for row in zip(*padded, strict=True))


def _as_html(part: Part) -> str:
    if isinstance(part, str):
        return f"<p>{html.escape(part)}</p>" if part else ""
    # Without this class, Jupyter typesets the text between two dollar signs as mathematics.
    with pd.option_context("display.max_colwidth", None):
        return str(part.map(number).to_html(escape=True, classes="tex2jax_ignore mathjax_ignore"))


def fit_report(fit: Fit) -> Report:
    model = fit.model
    figures = [f"-2 log L {fit.neg2loglik:.4f}", f"npar {fit.npar:.6g}", f"effective sample size {fit.ess:.10g}"]
    if fit.converged:
        figures += [f"AICc {fit.aicc:.4f}", f"deviance {fit.deviance:.4f}"]
        figures[-1] += "" if fit.model._has_covariates else f" on {fit.deviance_df} df"  # it would invite a false c-hat
    parts: list[Part] = [repr(model.data), ", ".join(figures)]
    if fit.chat != 1:
        parts.append(f"c-hat {fit.chat:.4g}, QAICc {fit.qaicc:.4f}; standard errors and intervals carry c-hat")
    parts += [line for note in filter(None, [*fit.notes, fit.ess_note]) for line in ("", f"Note: {note}")]
    parts += ["", f"Betas ({links_line(fit)}), with 95% limits", fit.beta.drop(index=fit.random_sd.index)]
    if model._design.random:
        parts += ["", "SDs of random effects, on the link scale", fit.random_sd]
    for name, table in effect_tables(fit, model._design.shared_effects).items():
        parts += ["", f"Predicted random effects: {name}", table.head(_MOST_REALS)]
        parts += [f"All {len(table)} are in fit.random_effects[{name!r}]."] * (len(table) > _MOST_REALS)
    parts += ["", f"Real parameters, with 95% limits{covariates_line(fit)}"]
    real, parameters = fit.real, pd.Series(model._design.parameters[: len(fit.real)])
    shown = (parameters.groupby(parameters).cumcount() < _MOST_REALS).to_numpy()
    parts.append(real[shown].assign(fixed=np.where(real["fixed"][shown], "fixed", "")).rename(columns={"fixed": ""}))
    if not shown.all():
        hidden = listing(f"{count} of {name}" for name, count in parameters[~shown].value_counts(sort=False).items())
        parts.append(f"Not shown: {hidden}. All are in fit.real (or the output of --json).")
    for name, table in fit.derived.items():
        parts += ["", f"Derived: {name}", table[[*telling(table), "estimate", "se", "lcl", "ucl"]].head(_MOST_REALS)]
        parts += [f"All {len(table)} are in fit.derived[{name!r}]."] * (len(table) > _MOST_REALS)
    return Report.of(fit.name if fit.converged else f"{fit.name}: DID NOT CONVERGE", parts)


def links_line(fit: Fit) -> str:
    design, parameters = fit.model._design, {}
    for link, chosen in design.by_link():
        if chosen.any():
            parameters[link] = dict.fromkeys(np.array(design.parameters)[chosen])
    if len(parameters) == 1:
        return f"{next(iter(parameters))} link"
    return "; ".join(f"{link} link for {listing(names)}" for link, names in parameters.items()) or "none"


def covariates_line(fit: Fit) -> str:
    model, covariates = fit.model, fit.model._design.covariates
    means = covariates.means(model.data.data, model.data.histories.animals) | dict(model._reported_at)
    values = [f"{name} = {value:.6g}" for name, value in means.items()]
    values += [f"the observed shares of {name}" for name in covariates.factors]
    values += ["an individual random effect of 0"] * bool(model._design.individual_effects)
    kind = "" if model._reported_at or not means else " (numbers are means over animals)"
    return f", at {listing(values, 5)}{kind}" if values else ""
