"""What every command returns."""

import math
import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from krillfit.core.findings import Finding, from_texts
from krillfit.core.records import Record
from krillfit.core.wording import LEGIBLY, listing, spelt_out

FORMAT_VERSION = 1


def yearly(trajectories: pd.DataFrame) -> pd.DataFrame:
    """One row a year: for a model with seasons, the one that observations are set against."""
    return trajectories[trajectories.census] if "census" in trajectories else trajectories


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """A results folder, in memory.

    `record` is its fit.json, `tables` its CSV files by name, `inputs` the files that made it, and
    `files` any others, such as posterior.nc. `model` is one that was given from Python; it is not
    stored in the folder.
    """

    record: Record
    tables: Mapping[str, pd.DataFrame]
    inputs: Mapping[str, bytes]
    files: Mapping[str, bytes] = field(default_factory=dict)
    model: Any = None

    @property
    def nll(self) -> float:
        """−lnL, or NaN where there is none, as for a reference set."""
        nll = self.record["nll"]
        return math.nan if nll is None else float(nll)

    @property
    def converged(self) -> bool:
        """For a reference set, whether every member did; for a simulation, whether it ran.

        For a projection, it is whether what was projected did.
        """
        return bool(self.record["converged"])

    @property
    def warnings(self) -> list[str]:
        return list(self.record["warnings"])

    @property
    def findings(self) -> list[Finding]:
        """The warnings, each with its code, severity and subject."""
        return from_texts(self.record["warnings"], self.record.get("typed_findings", ()))

    @property
    def estimates(self) -> pd.DataFrame:
        return self._table("estimates")

    @property
    def trajectories(self) -> pd.DataFrame:
        return self._table("trajectories")

    @property
    def residuals(self) -> pd.DataFrame:
        return self._table("residuals")

    def _table(self, name: str) -> pd.DataFrame:
        if name not in self.tables:
            raise AttributeError(
                f"a {self.record['kind']} has no {name}. Its tables are: {', '.join(self.tables)}."
            )
        return self.tables[name].copy()

    @property
    def headline(self) -> str:
        """The verdict, in one line."""
        record = self.record
        if record["kind"] == "reference-set":
            members = self.tables["members"]
            return (
                f"{members.converged.sum()} of {len(members)} members converged, "
                f"and {(members.weight > 0).sum()} carry weight."
            )
        if record["kind"] == "projection":
            years = f"{record['fishing_years']} years of fishing"
            if record["recovery_years"]:
                years += f" and {record['recovery_years']} of recovery"
            doubt = "" if self.converged else " Its source had NOT CONVERGED."
            return f"Projected {record['trials']:,} trials, with {years}.{doubt}"
        if record["kind"] == "comparison":
            models = self.tables["models"]
            compared = f"Compared {len(models)} fits."
            if record["aic_refusal"]:
                return f"{compared} There is no AIC, because {record['aic_refusal']}."
            return f"{compared} {models.fit[models.aic.idxmin()]} has the lowest AIC."
        words = (
            ("Simulated", "Could not be run")
            if record["kind"] == "simulation"
            else ("Converged", "NOT CONVERGED")
        )
        nll = "" if math.isnan(self.nll) else f" −lnL = {self.nll:.6f}"
        streaks = record["verdict"].get("streaks", ())
        missed = listing(dict.fromkeys(f"'{streak['series']}'" for streak in streaks), most=5)
        doubt = f", but the model does not follow {missed} (autocorrelated residuals)" * bool(
            missed
        )
        breaches = record["verdict"].get("implausible")
        if breaches:
            names = listing(dict.fromkeys(breach["name"] for breach in breaches), most=3)
            doubt += f". It is IMPLAUSIBLE in {names}"
        if record["verdict"].get("unchecked"):
            doubt += ". Its residuals are NOT YET CHECKED"
        return f"{words[not self.converged]}.{nll}{doubt}"

    def __repr__(self) -> str:
        lines = [f"{self.record['name']}: {self.headline}"]
        if "estimates" in self.tables:
            shown = self.estimates.filter(["fit", "name", "estimate", "se", "lower", "upper"])
            lines.append(shown.to_string(index=False, float_format="{:.4g}".format, na_rep=""))
        lines += [f"Warning: {warning}" for warning in self.warnings]
        encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
        return spelt_out("\n".join(lines)).encode(encoding, LEGIBLY).decode(encoding)


def observation_count(rows: pd.DataFrame) -> int:
    """In a table of residuals or of observations. The rows of a composition count as one."""
    bins = rows[rows.n.notna()] if "n" in rows else rows[:0]
    return len(rows) - len(bins) + bins.groupby(["series", "group", "area", "year"]).ngroups
