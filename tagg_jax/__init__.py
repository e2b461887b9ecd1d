"""Exact maximum likelihood for time series seen through temporal aggregation."""

from . import filters
from ._precision import enable_x64
from ._warnings import DataWarning, FitWarning
from .analysis._aggregate_arma import aggregate_arma
from .analysis._regressors import (
    additive_outlier,
    easter,
    length_of_month,
    level_shift,
    trading_day,
)
from .analysis._seasonal import seasonal_adjust
from .analysis._x11 import x11_weights
from .data._aggregated import Aggregated
from .data._base import AbstractData
from .data._drivers import Driver
from .data._mixed import MixedFrequency
from .data._regroup import aggregate
from .data._sampled import Sampled
from .fitting._compare import lr_test
from .fitting._fit import Fit
from .fitting._many import fit_many
from .fitting._portmanteau import ChiSquaredTest
from .fitting._single import fit
from .fitting._status import Status
from .fitting._storage import load
from .models._aci import ACI
from .models._base import AbstractModel
from .models._constraints import (
    AbstractConstraint,
    Invertible,
    NonNegative,
    Positive,
    Real,
    Stationary,
)
from .models._continuous import ContinuousAR
from .models._hidden_k import HiddenK
from .models._joint import Joint
from .models._projection import Projection
from .models._switching_ar import MarkovSwitchingAR
from .models.arima._model import ARIMA

enable_x64()
del enable_x64

__all__ = [
    "ACI",
    "ARIMA",
    "AbstractConstraint",
    "AbstractData",
    "AbstractModel",
    "Aggregated",
    "ChiSquaredTest",
    "ContinuousAR",
    "DataWarning",
    "Driver",
    "Fit",
    "FitWarning",
    "HiddenK",
    "Invertible",
    "Joint",
    "MarkovSwitchingAR",
    "MixedFrequency",
    "NonNegative",
    "Positive",
    "Projection",
    "Real",
    "Sampled",
    "Stationary",
    "Status",
    "additive_outlier",
    "aggregate",
    "aggregate_arma",
    "easter",
    "filters",
    "fit",
    "fit_many",
    "length_of_month",
    "level_shift",
    "load",
    "lr_test",
    "seasonal_adjust",
    "trading_day",
    "x11_weights",
]
