"""Fitted models whose scores a rule may use: ONNX, scikit-learn's interface, or a Python function."""

import hashlib
import importlib
import io
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from dagster_quasi.estimation.errors import InputError, suggestion
from dagster_quasi.estimation.frames import listed_names
from dagster_quasi.estimation.inference.sample import Floats
from dagster_quasi.estimation.rules.borders import Border
from dagster_quasi.estimation.rules.forests import LeafMeans, is_serial_forest

_CHECKED_ROWS = 1000
_ONNX_TYPES = {"float": np.float32, "double": np.float64, "int64": np.int64, "int32": np.int32, "string": object}


@dataclass(frozen=True)
class ModelFile:
    """A model's bytes, so that it can travel to a worker that has no copy of the study."""

    name: str
    content: bytes
    function: str | None = None


class Model:
    """One number for each unit, from some columns.

    `predictor` is a fitted estimator (a classifier gives the probability of class 1), or a function from a
    DataFrame of the `features` to one number a row.
    """

    def __init__(self, predictor: Any, features: Sequence[str]) -> None:
        self.source, self._trusted = predictor, False
        self._shortcut: LeafMeans | None = None
        self.features = tuple(listed_names(features, "features"))

    @classmethod
    def from_file(cls, path: str | Path, features: Sequence[str], function: str | None = None) -> "Model":
        """Read an `.onnx` or `.joblib` file, a `function` of a `.py` file, or a `.geojson` border.

        Loading `.joblib` and `.py` runs the file's code. A border's features are longitude and latitude.
        """
        try:
            return cls(ModelFile(Path(path).name, Path(path).read_bytes(), function), features)
        except OSError as error:
            raise InputError(f"rule.models: can't read {path}: {error.strerror}. Check the path.") from None

    @classmethod
    def of(cls, model: "Model | Mapping[str, Any]") -> "Model":
        """Accept the keys of the study file too: `features`, with `path` or `python`."""
        if isinstance(model, Model):
            return model
        if not isinstance(model, Mapping) or set(model) not in ({"path", "features"}, {"python", "features"}):
            raise InputError(
                "models: give each as Model(predictor, features), or as `features` with `path` or `python`."
            )
        if "path" in model:
            return cls.from_file(model["path"], model["features"])
        if callable(model["python"]):
            return cls(model["python"], model["features"])
        path, _, function = model["python"].rpartition(":")
        return cls.from_file(path, model["features"], function)

    def __reduce__(self) -> tuple[Any, ...]:
        return Model, (self.source, self.features)

    @cached_property
    def predictor(self) -> Any:
        return _load(self.source) if isinstance(self.source, ModelFile) else self.source

    def loaded(self, role: str) -> Any:
        try:
            return self.predictor
        except (Exception, SystemExit) as error:  # a script may read its arguments, and exit, when it is loaded
            raise InputError(f"{role}: {self.source.name} can't be loaded: {_reason(error)}") from error

    def predict(self, features: pd.DataFrame, role: str) -> Floats:
        """Score the rows. A row with a missing feature scores NaN unless the model itself can handle it."""
        predictor = self.loaded(role)
        missing = features.isna().to_numpy()
        if not missing.any():
            return self._complete_scores(features, role) if len(features) else np.empty(0)
        scores = np.full(len(features), np.nan)
        patterns = pd.DataFrame(np.packbits(missing, axis=1))
        for rows in patterns.groupby(list(patterns.columns)).indices.values():
            if not missing[rows[0]].any():
                scores[rows] = self._complete_scores(features.iloc[rows], role)
                continue
            try:
                scores[rows] = _scores(predictor, features.iloc[rows], role)
            except InputError:
                continue  # no score; the rule is then NULL, and such units are counted
        return scores

    def _complete_scores(self, features: pd.DataFrame, role: str) -> Floats:
        if self._shortcut and (quick := self._shortcut(features)) is not None:
            return quick
        scores = _scores(self.predictor, features, role)
        if (undefined := np.isnan(scores)).any():
            example = dict(list(features.iloc[int(undefined.argmax())].to_dict().items())[:6])
            raise InputError(
                f"{role}: the model returned NaN for {undefined.sum():,} rows, such as {example}. It must give a "
                "number for every unit, and for the points around each unit."
            )
        if not self._trusted and len(scores) >= 4:
            _require_row_by_row(self.predictor, features, scores, role)
            self._trusted, self._shortcut = True, _checked_shortcut(self.predictor, features, scores)
        return scores


def _checked_shortcut(predictor: Any, features: pd.DataFrame, scores: Floats) -> LeafMeans | None:
    """Return a quicker way to a forest's scores, if it gives the very numbers that the forest just gave."""
    if not is_serial_forest(predictor):
        return None
    output = positive_class(predictor.classes_) if hasattr(predictor, "classes_") else 0
    shortcut = LeafMeans.of(predictor, feature_order(predictor, list(features.columns)), output)
    quick = shortcut(features.iloc[:_CHECKED_ROWS])
    return shortcut if quick is not None and np.array_equal(quick, scores[:_CHECKED_ROWS]) else None


def _require_row_by_row(predictor: Any, features: pd.DataFrame, scores: Floats, role: str) -> None:
    """Score the top rows again on their own, which unmasks a function that ranks, standardizes or draws."""
    if _is_estimator(predictor) or isinstance(predictor, _OnnxModel | Border):
        return
    rows = np.argsort(scores, kind="stable")[-min(len(scores) // 2, 50) :]
    again = _scores(predictor, features.iloc[rows].reset_index(drop=True), role)
    if not np.allclose(again, scores[rows], rtol=1e-4, atol=1e-4 * np.median(np.abs(scores))):
        raise InputError(
            f"{role}: the function gives the same unit different scores in different calls. It must depend on one "
            "row alone: write means, ranks and cutoffs in as constants, and give a lottery as its probability."
        )


def _reason(error: BaseException) -> str:
    text = " ".join(str(error).split())[:400]
    return text if isinstance(error, InputError) else f"{type(error).__name__}: {text}"


def _scores(predictor: Any, features: pd.DataFrame, role: str) -> Floats:
    try:
        result = _estimator_scores(predictor, features) if _is_estimator(predictor) else predictor(features.copy(False))
        scores = np.asarray(result, dtype=np.float64)
    except Exception as error:
        if labelled := list(features.select_dtypes("category")):  # most models want the values, not categories
            return _scores(predictor, features.assign(**{name: np.asarray(features[name]) for name in labelled}), role)
        raise InputError(f"{role}: the model failed on its `features`: {_reason(error)}") from error
    if scores.shape not in ((len(features),), (len(features), 1)):
        raise InputError(
            f"{role}: the model returned values of shape {scores.shape} for {len(features):,} rows. The length must "
            "match: one number a row."
        )
    return scores.reshape(-1)


def _is_estimator(predictor: Any) -> bool:
    return hasattr(predictor, "predict") or hasattr(predictor, "predict_proba")


def feature_order(estimator: Any, features: Sequence[str]) -> list[int]:
    """Return the positions of `features` in the order of training: by name if the names match, else as listed."""
    listed = [name.lower() for name in features]
    names = estimator.feature_name() if hasattr(estimator, "pandas_categorical") else ()
    trained = [str(name).lower() for name in getattr(estimator, "feature_names_in_", names)]
    return [listed.index(name) for name in trained] if sorted(trained) == sorted(listed) else list(range(len(listed)))


def positive_class(classes: Sequence[Any]) -> int:
    """Return the position of class 1, or of the second of two other labels."""
    labels = list(classes)
    if len(labels) != 2 and 1 not in labels:
        raise InputError(f"its classes are {labels}, and none is 1. Wrap it in a Python function that picks one.")
    return labels.index(1) if 1 in labels else 1


def _estimator_scores(estimator: Any, features: pd.DataFrame) -> Any:
    trained = getattr(estimator, "feature_names_in_", None)
    if trained is None and hasattr(estimator, "pandas_categorical"):  # LightGBM's own interface
        trained = estimator.feature_name()
    data: Any = features
    if trained is not None and len(trained) == features.shape[1]:
        if list(trained) != list(features.columns):
            data = features.iloc[:, feature_order(estimator, list(features.columns))].set_axis(list(trained), axis=1)
    elif trained is None and hasattr(estimator, "n_features_in_"):
        data = features.to_numpy()  # it was fitted without names, and would warn about ours
    if positions := _category_positions(estimator):
        data = data.astype({data.columns[position]: "category" for position in positions})
    if not hasattr(estimator, "predict_proba"):
        return estimator.predict(data)
    probabilities = np.asarray(estimator.predict_proba(data))
    if probabilities.ndim == 1:
        return probabilities
    return probabilities[:, positive_class(getattr(estimator, "classes_", range(probabilities.shape[1])))]


def _category_positions(estimator: Any) -> list[int]:
    """Return the features that a booster learnt as categories, if it knows them by label and not by position."""
    lightgbm = getattr(estimator, "booster_", estimator)
    if getattr(lightgbm, "pandas_categorical", None):
        return list(lightgbm.params.get("categorical_column") or lightgbm.params.get("categorical_feature") or ())
    xgboost = estimator.get_booster() if hasattr(estimator, "get_booster") else None
    if xgboost is not None and hasattr(xgboost, "get_categories"):
        return [position for position, kind in enumerate(xgboost.feature_types or ()) if kind == "c"]
    return []


@lru_cache(maxsize=8)
def _load(file: ModelFile) -> Any:
    """Load once in each process, however many blocks of units bring the same bytes."""
    if file.function is not None:
        return _python_function(file, file.function)
    suffix = Path(file.name).suffix.lower()
    if suffix == ".onnx":
        return _OnnxModel(file.content)
    if suffix in (".geojson", ".json"):
        return Border(file.content, _extra("shapely", "borders"))
    if suffix not in (".joblib", ".pkl", ".pickle"):
        raise InputError(
            "its name must end in .onnx, .joblib or .geojson. For Python code, use `python: file.py:function`."
        )
    predictor = _extra("joblib", "sklearn").load(io.BytesIO(file.content))
    if not (_is_estimator(predictor) or callable(predictor)):
        raise InputError(f"it holds a {type(predictor).__name__}, which has no `predict`. Save the fitted model alone.")
    return predictor


def _extra(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(f"it needs {module}. Run `pip install 'dagster-quasi[{extra}]'`.") from None


def _python_function(file: ModelFile, name: str) -> Callable[[pd.DataFrame], Any]:
    module = ModuleType(f"quasi_model_{hashlib.sha256(file.content).hexdigest()[:16]}")
    module.__file__ = file.name
    sys.modules[module.__name__] = module  # dataclasses look their module up here
    exec(compile(file.content, file.name, "exec"), vars(module))
    functions = {key: value for key, value in vars(module).items() if callable(value)}
    if name not in functions:
        raise InputError(f"it has no function {name!r}. {suggestion(name, functions)}")
    return functions[name]


class _OnnxModel:
    """A graph with one input for all features, or one input for each."""

    def __init__(self, content: bytes) -> None:
        runtime = _extra("onnxruntime", "onnx")
        options = runtime.SessionOptions()
        options.log_severity_level = 4  # errors reach the user as exceptions
        self.session = runtime.InferenceSession(content, options, providers=["CPUExecutionProvider"])
        outputs = [output.name for output in self.session.get_outputs()]
        self.output = next((name for name in outputs if "prob" in name.lower()), outputs[0])

    def __call__(self, features: pd.DataFrame) -> Any:
        result = self.session.run([self.output], self._feed(features))[0]
        if isinstance(result, list):  # one {class: probability} a row
            classes = sorted(result[0])
            label = classes[positive_class(classes)]
            return [row[label] for row in result]
        classifier = result.ndim == 2 and (result.shape[1] == 2 or "prob" in self.output.lower())
        return result[:, 1] if classifier and result.shape[1] > 1 else result

    def _feed(self, features: pd.DataFrame) -> dict[str, Any]:
        inputs = self.session.get_inputs()
        if len(inputs) == 1:
            parts = [features]
        elif len(inputs) == features.shape[1]:
            positions = {name.lower(): position for position, name in enumerate(features.columns)}
            by_name = all(each.name.lower() in positions for each in inputs)
            parts = [
                features.iloc[:, [positions[each.name.lower()] if by_name else i]] for i, each in enumerate(inputs)
            ]
        else:
            raise InputError(f"the graph has {len(inputs)} inputs, but `features` lists {features.shape[1]}.")
        feed = {}
        for each, part in zip(inputs, parts, strict=True):
            kind = _ONNX_TYPES.get(each.type.removeprefix("tensor(").removesuffix(")"), np.float32)
            values = np.ascontiguousarray(part.to_numpy(), dtype=kind)
            feed[each.name] = values.reshape(-1) if len(each.shape) == 1 else values
        return feed
