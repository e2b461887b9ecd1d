"""The public names. `__init__.py` loads each on first use, and type checkers read them here."""

from . import filters as filters
from ._cache import enable_cache as enable_cache
from ._warnings import DataWarning as DataWarning, FitWarning as FitWarning
from .analysis._regressors import (
    additive_outlier as additive_outlier,
    easter as easter,
    fourier as fourier,
    holiday as holiday,
    length_of_month as length_of_month,
    level_shift as level_shift,
    trading_day as trading_day,
)
from .analysis.aggregation._aggregate_arma import (
    ImpliedARMA as ImpliedARMA,
    aggregate_arma as aggregate_arma,
)
from .analysis.automatic._auto import auto_arima as auto_arima
from .analysis.automatic._result import AutoARIMA as AutoARIMA
from .analysis.backtest._backtest import backtest as backtest
from .analysis.backtest._result import Backtest as Backtest
from .analysis.combining._balance import Balanced as Balanced, balance as balance
from .analysis.combining._combine import Combined as Combined, combine as combine
from .analysis.combining._restrict import Restricted as Restricted, restrict as restrict
from .analysis.combining._update import (
    MissingValues as MissingValues,
    Update as Update,
    missing_values as missing_values,
    update as update,
)
from .analysis.deformation._clock_test import ClockTest as ClockTest, clock_test as clock_test
from .analysis.disaggregation._by_name import DisaggregationList as DisaggregationList
from .analysis.disaggregation._disaggregate import disaggregate as disaggregate
from .analysis.disaggregation._result import Disaggregation as Disaggregation
from .analysis.mean_change._cusum import mean_change_cusum as mean_change_cusum
from .analysis.mean_change._likelihood_ratio import mean_change_lr as mean_change_lr
from .analysis.mean_change._result import MeanChange as MeanChange
from .analysis.nowcast._news import News as News, news as news
from .analysis.nowcast._nowcast import nowcast as nowcast
from .analysis.outliers._outliers import outliers as outliers
from .analysis.outliers._reallocation import (
    Reallocation as Reallocation,
    reallocation as reallocation,
)
from .analysis.outliers._result import OutlierList as OutlierList, Outliers as Outliers
from .analysis.outliers._structural import (
    Intervention as Intervention,
    StructuralChange as StructuralChange,
    structural_change as structural_change,
)
from .analysis.seasonal._adjust import seasonal_adjust as seasonal_adjust
from .analysis.seasonal._diagnostics import (
    SeasonalDiagnostics as SeasonalDiagnostics,
    seasonal_diagnostics as seasonal_diagnostics,
)
from .analysis.seasonal._models import (
    SeasonalModels as SeasonalModels,
    seasonal_models as seasonal_models,
)
from .analysis.seasonal._result import SeasonalAdjustment as SeasonalAdjustment
from .analysis.seasonal._x11 import x11_weights as x11_weights
from .analysis.vector._granger import granger_test as granger_test
from .analysis.vector._impulse import (
    ImpulseResponse as ImpulseResponse,
    VarianceDecomposition as VarianceDecomposition,
    impulse_response as impulse_response,
    variance_decomposition as variance_decomposition,
)
from .batch._monte_carlo import monte_carlo as monte_carlo
from .data._aggregated import Aggregated as Aggregated
from .data._base import AbstractData as AbstractData
from .data._drivers import Driver as Driver
from .data._from_frame import from_frame as from_frame
from .data._mixed import MixedFrequency as MixedFrequency
from .data._multivariate import Multivariate as Multivariate
from .data._regroup import aggregate as aggregate
from .data._sampled import Sampled as Sampled
from .display._result import Result as Result
from .estimation._fit import Fit as Fit
from .estimation._load import load as load
from .estimation._many import fit_many as fit_many
from .estimation._portmanteau import ChiSquaredTest as ChiSquaredTest
from .estimation._single import fit as fit
from .estimation._status import Status as Status
from .inference._bands import Bands as Bands
from .inference._bootstrap import Bootstrap as Bootstrap
from .inference._compare import lr_test as lr_test
from .inference._experiment import Experiment as Experiment, experiment as experiment
from .inference._study import Study as Study, study as study
from .models._base import AbstractModel as AbstractModel
from .models._constraints import (
    AbstractConstraint as AbstractConstraint,
    Invertible as Invertible,
    NonNegative as NonNegative,
    Positive as Positive,
    Real as Real,
    Stationary as Stationary,
)
from .models._projection import Projection as Projection
from .models._projection_list import ProjectionList as ProjectionList
from .models.aci._model import ACI as ACI
from .models.arima._model import ARIMA as ARIMA
from .models.components._model import UnobservedComponents as UnobservedComponents
from .models.components._result import Components as Components
from .models.continuous._clock import Clock as Clock
from .models.continuous._model import ContinuousAR as ContinuousAR
from .models.factor._model import DynamicFactor as DynamicFactor
from .models.hidden_k._model import HiddenK as HiddenK
from .models.joint._mixture import Mixture as Mixture
from .models.joint._model import Joint as Joint
from .models.regimes._base import RegimeProbabilities as RegimeProbabilities
from .models.state_space._model import StateSpace as StateSpace
from .models.switching_ar._model import MarkovSwitchingAR as MarkovSwitchingAR
from .models.var._minnesota import Minnesota as Minnesota
from .models.var._model import VAR as VAR
from .statespace._linear_gaussian import LinearGaussian as LinearGaussian
from .tables._read import read_table as read_table

__version__: str
