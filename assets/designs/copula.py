"""The `copula` design."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal

import pandas as pd
from pydantic import Field, field_validator

from dagster_quasi.assets.designs.distributional import DistributionalDesign
from dagster_quasi.assets.preparation.decisions import rule_outline, study_rule
from dagster_quasi.assets.steps.step import Outcome, Step
from dagster_quasi.assets.study.options import Names
from dagster_quasi.estimation.copula.checks import CHECKS
from dagster_quasi.estimation.copula.estimator import TABLES, copula_effects
from dagster_quasi.estimation.copula.figures import copula_figures
from dagster_quasi.estimation.errors import InputError
from dagster_quasi.estimation.inference.figures import WHO
from dagster_quasi.estimation.plots import Plot
from dagster_quasi.estimation.results import Check

if TYPE_CHECKING:
    from dagster_quasi.assets.steps.context import StepContext
    from dagster_quasi.assets.study.schema import Study

KEY = "designs.copula"


class Copula(DistributionalDesign):
    title: ClassVar[str] = "Instrumental variables under copula invariance"
    assumption: ClassVar[str] = (
        "The instrument is as good as random given the covariates, and affects outcomes only through the treatment. "
        "It doesn't change how the outcome is correlated with the unobserved taste for treatment."
    )

    instrument: str = "recommended"
    kind: Literal["binary", "ordered", "continuous", "censored"] | None = None
    covariates: Names | None = None
    basis: Literal["saturated", "additive"] = "saturated"
    contrasts: list[tuple[float, float]] | None = None
    delta: Annotated[float, Field(gt=0)] | None = None
    grid: int | list[float] = 99
    draws: int = 500

    @field_validator("contrasts", mode="before")
    @classmethod
    def _pairs(cls, contrasts: Any) -> Any:
        """One pair may be written without the outer brackets."""
        if contrasts is None:
            return None
        listed = isinstance(contrasts, list | tuple) and any(isinstance(each, list | tuple) for each in contrasts)
        pairs = contrasts if listed else [contrasts]
        if not all(isinstance(pair, list | tuple) and len(pair) == 2 and pair[0] != pair[1] for pair in pairs):
            raise ValueError("list pairs of two different values of the treatment, such as [[1, 0]]")
        return pairs

    def arguments(self, study: "Study") -> dict[str, Any]:
        arguments = super().arguments(study)
        arguments["covariates"] = list(study.controls if self.covariates is None else self.covariates)
        if self.delta is not None:  # the same frontier as the `qps` design's, if the study has that too
            arguments["scale"] = getattr(study.designs.get("qps"), "scale", "sd")
        return arguments

    def steps(self, study: "Study") -> list[Step]:
        self.validate_for(study, "copula")
        if study.rule is None and "instrument" not in self.model_fields_set:
            raise InputError(f"{KEY}.instrument: with no `rule` to recommend units, name the instrument's column.")
        if study.rule is None and self.delta is not None:
            raise InputError(f"{KEY}.delta: it keeps a rule's frontier, and the study has no `rule`. Remove it.")
        settings = self.arguments(study)
        columns = {
            **study.columns("outcomes", "treatment", "cluster", "weights"),
            f"{KEY}.instrument": [self.instrument],
        }
        columns["controls" if self.covariates is None else f"{KEY}.covariates"] = settings["covariates"]
        rule = rule_outline(study) if self.delta is not None else None
        if rule is not None:
            settings |= study.pick("rule")
            columns |= rule.columns_by_key
        applies = {"few_clusters": study.cluster, "small_frontier": rule, "rule_instrument": self._trusts_rule(study)}
        step = Step(
            name="designs/copula",
            description="Each potential outcome's distribution, with quantile and mean effects, from the instrument.",
            version="2",
            settings=settings,
            compute=self._compute,
            columns={key: names for key, names in columns.items() if names},
            uses_models=bool(rule and rule.used_models),
            upstream=["decisions"] if self._trusts_rule(study) else [],
            tables=list(TABLES),
            checks=[name for name in (*CHECKS, "rule_instrument") if applies.get(name, True)],
        )
        return [step]

    def _compute(self, context: "StepContext") -> Outcome:
        study = context.study
        rule = study_rule(study, context.model_file) if self.delta is not None else None
        with self.own_keys("copula"):
            result = copula_effects(context.frame(), rule=rule, mapper=context.mapper, **self.arguments(study))
        notes = {"kind": result.kind, "basis": result.basis, "draws": self.draws, "seed": study.seed}
        checks = [_rule_instrument(context)] if self._trusts_rule(study) else []
        return Outcome(tables=result.tables, checks=[*checks, *result.checks], notes=notes)

    def _trusts_rule(self, study: "Study") -> bool:
        """Say whether the rule's decision is the instrument for all units, and not only on its frontier."""
        own = {"recommended", str(study.rule.recorded).lower()} if study.rule else set()
        return self.delta is None and self.instrument.lower() in own

    def figures(self, study: "Study", tables: Mapping[str, pd.DataFrame]) -> Iterable[Plot]:
        return copula_figures(tables)

    def population(self, study: "Study", row: Mapping[str, Any]) -> str:
        return WHO[row["population"]] + (" on the rule's frontier" if self.delta is not None else "")


def _rule_instrument(context: "StepContext") -> Check:
    values = context.table("decisions", ["probability"])["probability"].nunique()
    message = (
        "The instrument is the rule's decision, which depends on the units' own characteristics. Over all units it "
        "isn't as good as random, so these estimates are probably confounded. Set `delta` to keep the rule's frontier."
        if values > 1
        else "The rule gives every unit the same chance, so its decision is as good as random."
    )
    return Check.verdict("rule_instrument", "recommended", warn=values > 1, value=values, message=message)
