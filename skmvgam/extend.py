"""What a new smooth, margin, wrapper or expert is built from. See the architecture guide."""

from skmvgam._compose.base import Wrapping, wrapped
from skmvgam._distributions.core.base import Law
from skmvgam._distributions.core.maps import Affine, Composed, IncreasingMap
from skmvgam._distributions.public.base import labelled, law_of
from skmvgam._forecaster.experts.own import Expert
from skmvgam._model.margins.base import Fitter, Margin
from skmvgam._model.margins.normal import LOCATION, SCALE, location_and_scale, residual_moments
from skmvgam._model.parameters import Parameter, Role, declare
from skmvgam._solver.families.base import LOG_2PI, Derivatives, Family, outer_product
from skmvgam._solver.families.gaussian import Gaussian
from skmvgam._terms.bases.axes import Interval
from skmvgam._terms.bases.base import SplineBasis
from skmvgam._terms.bases.one_variable import CurveBasis, LinearBasis
from skmvgam._terms.bases.variables import Variable
from skmvgam._terms.smooths.base import (
    OptionError,
    Penalised,
    Site,
    Smooth,
    Spline,
    SplineSmooth,
    check_whole,
)
from skmvgam._terms.smooths.curve import CurveSmooth
from skmvgam._terms.smooths.p_spline import b_splines
from skmvgam._terms.splines.penalties import Roughness
from skmvgam._terms.splines.piecewise import Piecewise
from skmvgam._utils.schema import Shape, floats, require, stored

__all__ = [
    "LOCATION",
    "LOG_2PI",
    "SCALE",
    "Affine",
    "Composed",
    "CurveBasis",
    "CurveSmooth",
    "Derivatives",
    "Expert",
    "Family",
    "Fitter",
    "Gaussian",
    "IncreasingMap",
    "Interval",
    "Law",
    "LinearBasis",
    "Margin",
    "OptionError",
    "Parameter",
    "Penalised",
    "Piecewise",
    "Role",
    "Roughness",
    "Shape",
    "Site",
    "Smooth",
    "Spline",
    "SplineBasis",
    "SplineSmooth",
    "Variable",
    "Wrapping",
    "b_splines",
    "check_whole",
    "declare",
    "floats",
    "labelled",
    "law_of",
    "location_and_scale",
    "outer_product",
    "require",
    "residual_moments",
    "stored",
    "wrapped",
]
