"""The `comonotone` design: a step for the neighbours and the frontier, and one for what is extrapolated from them."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Annotated, Any, ClassVar

from pydantic import BeforeValidator, Field

from dagster_quasi.assets.designs.base import Design
from dagster_quasi.assets.preparation.decisions import rule_outline, study_rule
from dagster_quasi.assets.steps.step import Outcome, Step
from dagster_quasi.assets.study.options import Names, NullIsNone, as_list
from dagster_quasi.estimation.comonotone.checks import CHECKS
from dagster_quasi.estimation.comonotone.estimator import TABLES, UNIT_COLUMNS, extrapolate, require_affordable
from dagster_quasi.estimation.comonotone.figures import comonotone_figures
from dagster_quasi.estimation.comonotone.neighbors import NEIGHBOR_CHECKS, find_neighbors
from dagster_quasi.estimation.comonotone.policies import Policy
from dagster_quasi.estimation.comonotone.sample import Sample
from dagster_quasi.estimation.comonotone.specification import Specification, given_bandwidths
from dagster_quasi.estimation.errors import InputError
from dagster_quasi.estimation.plots import Plot
from dagster_quasi.estimation.rules import Rule

if TYPE_CHECKING:
    from dagster_quasi.assets.steps.context import StepContext
    from dagster_quasi.assets.study.schema import Study

KEY = "designs.comonotone"


class Comonotone(Design):
    title: ClassVar[str] = "Effects away from the boundary"
    assumption: ClassVar[str] = (
        "Mean outcomes are continuous across the boundary, and covariate values with a higher mean untreated outcome "
        "also have a higher mean treated one. The data can contradict this along the boundary, but not away from it."
    )

    covariates: Names | None = None
    scale: Annotated[str, NullIsNone] = "sd"
    kernel: str = "gaussian"
    bandwidth: Any = "cv"
    condition_on: Names = Field(default_factory=list)
    policies: dict[str, Any] = Field(default_factory=dict)
    quantiles: Annotated[list[float], BeforeValidator(as_list)] = Field(default_factory=list)
    draws: int = 200

    def steps(self, study: "Study") -> list[Step]:
        if study.id_column.lower() in UNIT_COLUMNS.split():
            raise InputError(f"id: this design's tables have a column {study.id!r} of their own. Rename it in `panel`.")
        with self.own_keys("comonotone"):
            specification = self._specification(study)
            policies = self._policies(rule_outline(study) if study.rule else None)
        columns = {
            **study.columns("outcomes", "cluster", "weights"),
            "treatment": [specification.treatment],
            f"{KEY}.covariates": list(specification.covariates),
            **({f"{KEY}.condition_on": self.condition_on} if self.condition_on else {}),
        }
        settings = {**columns, **study.pick("id"), **self.model_dump(mode="json", include={"scale", "kernel"})}
        first_stage = {name: value for name, value in specification.bandwidths.items() if name.startswith("h")}
        neighbors = Step(
            name="neighbors",
            description="Each unit's nearest unit in the other arm, and whether it is on the frontier.",
            version="1",
            settings={**settings, **first_stage, "arm_is_known_function": specification.arm_is_known_function},
            compute=self._find_neighbors,
            columns=columns,
            upstream=["decisions"] if study.rule else [],
            tables=["neighbors"],
            checks=NEIGHBOR_CHECKS,
        )
        uses_models = any(policy.rule.used_models for policy in policies)
        effects = Step(
            name="designs/comonotone",
            description="The links between the arms' means, each supported unit's effect, and the policies' values.",
            version="1",
            settings={
                **settings,
                **self.model_dump(mode="json"),
                **study.pick("seed", "level"),
                "models": study.pick("rule")["rule"]["models"] if uses_models else None,
            },
            compute=self._estimate,
            columns={**columns, **{policy.rule.role: policy.columns for policy in policies if policy.columns}},
            upstream=["neighbors"],
            uses_models=uses_models,
            tables=self._tables,
            checks=[name for name in CHECKS if name != "few_clusters" or study.cluster],
        )
        return [neighbors, effects]

    @property
    def _tables(self) -> list[str]:
        return [name for name in TABLES if name != "policies" or self.policies]

    def _specification(self, study: "Study") -> Specification:
        if not (arm := self.treatment(study)):
            raise InputError(
                "treatment: without a `rule`, this design needs the 0/1 column that gives each unit's arm."
            )
        covariates = self.covariates if self.covariates is not None else study.rule.inputs if study.rule else []
        held = {name.lower() for name in [*covariates, *self.condition_on]}
        return Specification(
            outcomes=study.outcomes,
            treatment=arm,
            covariates=covariates,
            condition_on=self.condition_on,
            scale=self.scale,
            kernel_name=self.kernel,
            bandwidths=given_bandwidths(self.bandwidth),
            quantiles=sorted(self.quantiles),
            weights=study.weights,
            cluster=study.cluster,
            draws=self.draws,
            level=study.level,
            seed=study.seed,
            unit=study.id_column,
            arm_is_known_function=bool(study.rule) and {name.lower() for name in rule_outline(study).columns} <= held,
        )

    def _policies(self, rule: Rule | None) -> list[Policy]:
        models = rule.models if rule else None
        return [Policy.of(name, given, models, f"{KEY}.policies") for name, given in self.policies.items()]

    def _find_neighbors(self, context: "StepContext") -> Outcome:
        if context.study.rule:
            probability = context.table("decisions", ["probability"])["probability"]
            if drawn := int(probability.between(0, 1, inclusive="neither").sum()):
                raise InputError(
                    f"rule.sql: it is random for {drawn:,} units, so their arm isn't determined by the covariates, as "
                    "`comonotone` needs. Leave them out in `panel`, or use `qps`."
                )
        with self.own_keys("comonotone"):
            sample = Sample(context.frame(), self._specification(context.study))
            table, checks = find_neighbors(sample)
        notes = {"scales": dict(zip(sample.names, sample.scales.tolist(), strict=True))}
        return Outcome(tables={"neighbors": table}, checks=checks, notes=notes)

    def _estimate(self, context: "StepContext") -> Outcome:
        study, frame = context.study, context.frame()
        policies = self._policies(rule_outline(study) if study.rule else None)
        if any(policy.rule.used_models for policy in policies):
            policies = self._policies(study_rule(study, context.model_file))
        with self.own_keys("comonotone"):
            require_affordable(self.draws, len(frame))
            sample = Sample(frame, self._specification(study))
            result = extrapolate(sample, context.table("neighbors"), policies, context.mapper)
        notes = {"seed": study.seed, "draws": self.draws, "strata": len(sample.stratum_names)}
        return Outcome(tables={name: result.tables[name] for name in self._tables}, checks=result.checks, notes=notes)

    def figures(self, study: "Study", tables: Mapping[str, Any]) -> Iterable[Plot]:
        return comonotone_figures(tables)

    def population(self, study: "Study", row: Mapping[str, Any]) -> str:
        statistic = "conditional quantile" if self.quantiles else "mean outcome"
        return f"supported units (those whose {statistic} is within the range seen along the boundary)"

    def treatment(self, study: "Study") -> str | None:
        return "recommended" if study.rule else study.treatment
